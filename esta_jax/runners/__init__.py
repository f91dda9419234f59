"""The two runners, which carry the engine's steps out from Python, and their supervisor."""
