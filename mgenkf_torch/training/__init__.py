"""Offline training on Lightning, which only this package imports."""
