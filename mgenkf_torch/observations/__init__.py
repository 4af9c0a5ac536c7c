"""Sensors and where their readings come from."""
