"""Invariant polytopes, and the upper bound, which is the maximal one where the viability kernel converges."""
