"""The experiments of the paper, its tables, and our figures beside them."""
