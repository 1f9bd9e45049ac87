"""The one gate for results, with its store, its epochs and its stops."""
