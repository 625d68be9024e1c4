"""The studies of the paper: `python -m experiments.paper`."""
