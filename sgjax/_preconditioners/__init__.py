"""Preconditioners, one a file. Knows no Krylov method."""
