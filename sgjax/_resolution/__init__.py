"""Judging whether a space resolves the data and the solution, on any axis."""
