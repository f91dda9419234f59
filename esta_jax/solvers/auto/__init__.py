"""`Auto` and its parts. Each search is a small state with `begin`, `ask` and `tell`.

Where several searchers run side by side, they are the last axis of every array. Sums over the
coordinates then run across whole vectors of the processor.
"""
