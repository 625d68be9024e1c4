"""Nested dissection: the exact solve on a tensor grid of cells."""
