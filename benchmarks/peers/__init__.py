"""Other optimizers, each set up to do its best. A peer's package is imported when it runs."""
