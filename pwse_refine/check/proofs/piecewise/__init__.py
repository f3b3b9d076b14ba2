"""The proofs for piecewise sets. Read `support`, `body`, `domination` and then `steps`."""
