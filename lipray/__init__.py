"""lipray: an optimiser for expensive black boxes."""
