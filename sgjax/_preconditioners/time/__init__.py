"""For evolutions: modes in space, marches, and Riccati solves."""
