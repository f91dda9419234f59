"""What a paper shows of a study: running times, ranks over problems, and an export."""
