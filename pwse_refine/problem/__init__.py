"""Problems as users state them, and the centred, scaled model that the algorithms work on.

`reading` brings the user's keys into their plain form. The checker transforms that into the system that sets are found
for, with the witnesses that `planning` chooses. `Problem` is the result, and `storing` has its table.
"""
