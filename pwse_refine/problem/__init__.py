"""Problems as users state them, and the centred, scaled model that the algorithms work on."""
