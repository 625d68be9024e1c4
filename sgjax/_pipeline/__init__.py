"""From a problem to its result: sample, form the equations, find their root."""
