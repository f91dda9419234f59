"""What a GPU is given to run."""
