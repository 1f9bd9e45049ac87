"""The one gate for results, with its store, its phases and its stops."""
