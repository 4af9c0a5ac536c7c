"""Whole runs: the loop that feeds a filter and keeps what it yields."""
