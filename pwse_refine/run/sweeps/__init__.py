"""One problem for several values of a key: a design study on one pool and in one store."""
