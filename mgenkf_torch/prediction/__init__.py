"""Runs what a result has learned on a new case, or into the future."""
