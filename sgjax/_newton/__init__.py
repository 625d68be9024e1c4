"""Newton's method and its linear solves. Knows nothing of sampling."""
