"""Surrogates and learners that methods and bounds share. NumPy and SciPy only, bar the lazily loaded network."""
