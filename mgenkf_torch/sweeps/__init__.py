"""Many experiments: batched where their shapes agree, and shared among processes."""
