"""The coordinator: the state of a run, the plan of a round, and the jobs that it hands out."""
