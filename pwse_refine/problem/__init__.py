"""Problems as users state them, and the centred, scaled model that the algorithms work on.

`reading` parses the user's keys into a `Statement`. `transforms` turns that, step by step, into the system that sets
are found for. `Problem` is the result, and `storing` has its table and its fingerprint.
"""
