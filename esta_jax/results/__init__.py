"""`Result`: its history, its printing, its file and its derivatives."""
