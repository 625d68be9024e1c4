"""`solve` and `simulate` for an evolution: options, compiled programs, results."""
