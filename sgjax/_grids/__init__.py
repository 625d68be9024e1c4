"""Cutting a box into elements, and sampling data on grids that fit them."""
