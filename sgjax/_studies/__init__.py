"""Tools for studying preconditioners."""
