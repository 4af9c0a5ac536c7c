"""Experiment files: reading, checking and building."""
