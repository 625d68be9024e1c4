"""Flow through 60 × 220 pixels, like a layer of SPE10 in number and range."""

import numpy as np
from scipy.ndimage import gaussian_filter

SIDES = 1200, 2200
# What flows in at the bottom, where y = 1. It is 0 at the top; the sides are closed.
FLUX = 0.45325


def conductivities() -> np.ndarray:
    field = gaussian_filter(np.random.default_rng(0).normal(size=(60, 220)), 2)
    return 10 ** (field / field.std())
