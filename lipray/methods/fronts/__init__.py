"""The default search for several goals. docs/fronts.md describes it."""
