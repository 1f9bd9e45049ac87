"""An external program as an objective: see `program.py`."""
