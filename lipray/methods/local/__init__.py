"""Local search: the one trust-region loop, `descent.py`, and the steps that it can take."""
