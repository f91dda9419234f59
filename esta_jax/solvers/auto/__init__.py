"""`Auto` and its parts. Each part has `init`, `ask` and `tell`, and knows no other."""
