"""Local descents side by side. `search.py` starts and ends them, and a step rule moves them.

The descents are the last axis of every array, so that a sum over the coordinates runs across whole
vectors of the processor.
"""
