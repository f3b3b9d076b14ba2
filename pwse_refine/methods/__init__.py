"""One folder for each method. It holds the method's search, tuning values, stored results and prices."""
