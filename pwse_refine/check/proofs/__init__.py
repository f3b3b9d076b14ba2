"""A proof for each kind of set. Each returns if its goal holds, and raises a `Rejection` otherwise."""
