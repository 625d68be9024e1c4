"""The compiled core that `solve` and `simulate` share."""
