"""Running a function the way a solve does."""

import numpy as np

from sgjax._data.boxed import at_points
from sgjax._data.freezing import freeze


def at(function, x=0.75):
    """As a solve evaluates a datum: frozen, and then inside a `jit` of its own."""
    return at_points(freeze(function, "source", 1), np.array([x]))
