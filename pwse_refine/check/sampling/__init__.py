"""From a plant in continuous time to one in discrete time whose invariant sets are safe for it."""
