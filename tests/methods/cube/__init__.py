"""A toy method, which `test_a_new_method.py` copies into the package: the largest invariant cube about the origin."""
