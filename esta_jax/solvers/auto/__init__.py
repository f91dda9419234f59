"""`Auto` and its parts. Each search has its own `ask` and `tell`, and knows no other."""
