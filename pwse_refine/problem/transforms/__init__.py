"""From a `Statement` to the system that sets are found for. `chain` lists the steps in order."""
