"""Local descents side by side, in lanes.

The lanes are the last axis of every array, so that a sum over the coordinates runs across whole
vectors of the processor.
"""
