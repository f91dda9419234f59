"""Sensors located from a survey of distances."""
