"""lipray benchmark sweeps."""
