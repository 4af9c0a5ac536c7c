"""What is believed of the unknowns before any reading."""
