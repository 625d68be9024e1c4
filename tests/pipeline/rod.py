"""A rod that cools, which the tests of marches share."""

import jax.numpy as jnp

import sgjax
from sgjax import Box, Elements, Evolution

LINE = Box(0, 1)
STEPS = Elements(3, count=20)


def sine(x):
    return jnp.sin(jnp.pi * x[0])


def decay(alpha=0.1, duration=1.0, capacity=1.0):
    return Evolution(sgjax.CDR(LINE, alpha=alpha), duration, sine, capacity=capacity)
