"""`Auto` and its parts. Begin with `search.py`, which says what a search is."""
