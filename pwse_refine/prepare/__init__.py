"""What all methods start from: the reductions, the centre, the viability kernel, and why there may be no set."""
