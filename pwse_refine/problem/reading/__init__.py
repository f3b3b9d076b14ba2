"""From the keys of a problem to a `Statement`. Nothing here samples or changes the plant."""
