"""Pure functions on tensors: gains and updates."""
