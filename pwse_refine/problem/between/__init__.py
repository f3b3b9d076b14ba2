"""What lies between the samples of a continuous plant, and between its modes.

Its limits hold between the samples, its disturbance may change there, and it may be any mixture of its modes.
"""
