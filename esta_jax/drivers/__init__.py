"""What turns the engine. Threads, clocks, progress and Ctrl-C live here alone."""
