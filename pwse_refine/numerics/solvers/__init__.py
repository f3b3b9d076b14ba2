"""HiGHS, Clarabel and the solvers of cvxpy, with every status checked."""
