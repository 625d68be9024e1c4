"""sgjax beside other solvers: `python -m experiments.peers`."""
