"""The jobs that run once for a block. The order in which they end leaves no trace."""
