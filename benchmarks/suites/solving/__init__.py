"""How often the minimum is found."""
