"""For evolutions: modes in space, each solved for exactly in time."""
