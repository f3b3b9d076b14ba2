"""Seeds, refinement rules and the ask/tell coordinator."""
