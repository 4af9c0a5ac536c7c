"""The term C that makes a coarse model follow the fine run."""
