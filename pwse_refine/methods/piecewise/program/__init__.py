"""The semidefinite program for one partition."""
