"""Checks, failures and compiling that behave alike eagerly and under `jit`."""
