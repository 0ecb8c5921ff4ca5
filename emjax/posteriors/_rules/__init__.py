"""Rules of quadrature, and the search for the modes on which they are centred."""
