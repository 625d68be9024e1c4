"""Choosing the space: looking at the data, and growing it where errors are."""
