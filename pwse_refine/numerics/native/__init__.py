"""The compiled kernels. They search and measure, and no proof relies on them."""
