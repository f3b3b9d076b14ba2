"""Putting a set to work in a controller."""
