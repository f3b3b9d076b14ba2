"""The viability kernel, from the outside."""
