"""The time between the samples of a continuous plant: its limits hold there, and its disturbance may change."""
