"""How each kind of set is written as JSON and as arrays, and read back. docs/sets.md defines the keys."""
