"""Viability iterates, which bound the maximal set from outside, and invariant polytopes."""
