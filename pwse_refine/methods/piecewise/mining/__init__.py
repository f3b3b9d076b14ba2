"""The duals of a partition, as prices and as named arrays."""
