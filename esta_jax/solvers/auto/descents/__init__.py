"""The population of descents, and the two ways in which they step."""
