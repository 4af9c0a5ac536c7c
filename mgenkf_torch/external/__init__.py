"""Other programs as models."""
