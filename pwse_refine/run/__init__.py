"""A run: its workers, its store, and the loop that joins them to the search."""
