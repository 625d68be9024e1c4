"""Inverse problems: priors, the most probable parameter, and its error bars."""
