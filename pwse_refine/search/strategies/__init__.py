"""The search strategies. Each is one module, with its tuning values in a record."""
