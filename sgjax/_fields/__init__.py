"""Boxes, fields, and the turning of a user's datum into checked arrays."""
