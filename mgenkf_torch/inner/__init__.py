"""Ways to fit a correction to the fine run."""
