"""How far the optimum may still be: proved from the user's constants, or estimated from the data."""
