"""What `solve` and `simulate` return."""
