"""What the user states. Knows no degree and no solver."""
