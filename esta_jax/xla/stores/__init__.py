"""Where compiled programs are kept: in memory, and on the disk."""
