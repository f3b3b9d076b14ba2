"""The implicit set: the states from which a few planned moves and a gain keep every limit."""
