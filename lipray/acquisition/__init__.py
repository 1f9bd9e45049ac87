"""How much a point promises under a Gaussian process, and the search for the point that promises most."""
