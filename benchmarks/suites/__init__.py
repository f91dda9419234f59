"""One file for each suite, in a folder for each subject. The file's name is the suite's.

A suite has a docstring, which is its help; `run(options)`, which returns `False` if it misses a
bar; and `add_arguments(parser)`, if it takes any.
"""
