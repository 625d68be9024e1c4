"""From a Python function to a program that can be compared, and its numbers."""
