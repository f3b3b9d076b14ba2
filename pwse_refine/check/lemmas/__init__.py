"""Each lemma replaces a goal by others that imply it."""
