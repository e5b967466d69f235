"""What was decided about the stated observations, and the weights that follow from the two."""
