"""Estimates from a whole record at once."""
