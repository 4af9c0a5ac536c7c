"""Ways to execute a declared scheme."""
