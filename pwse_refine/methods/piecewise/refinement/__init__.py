"""What a worker does with one partition: seed it, edit it by a rule, let it climb, and fit a set to it."""
