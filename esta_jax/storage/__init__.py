"""Checkpoints: their format, its migrations, and the proof that a file belongs to a run."""
