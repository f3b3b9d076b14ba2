"""Tubes: a small set that holds the error between a disturbed plant and its nominal one, and what that costs."""
