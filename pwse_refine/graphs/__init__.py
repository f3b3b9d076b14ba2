"""Pure operations on a graph of modes: a centre and a set for each node, tied together by the edges."""
