"""The witnesses for the checker's transforms. Any choice is safe, so these only decide how much is lost."""
