"""A run's duals, as advice and as data."""
