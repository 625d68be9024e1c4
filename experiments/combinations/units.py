"""The units in which a problem of size one is stated."""

from dataclasses import dataclass

import numpy as np

from .features import Structure


@dataclass(frozen=True)
class Units:
    """The state is `level` + `amplitude` times a number of size one."""

    length: float = 1.0
    duration: float = 1.0
    conductivity: float = 1.0
    amplitude: float = 1.0
    level: float = 0.0
    origin: float = 0.0

    @property
    def flux(self) -> float:
        return self.conductivity * self.amplitude / self.length

    @property
    def source(self) -> float:
        return self.flux / self.length


def draw_units(structure: Structure, rng: np.random.Generator) -> Units:
    """Scales and offsets that are as wide as the precision can hold."""
    if structure.units == "unit":
        return Units()
    is_single = structure.precision == "float32"
    decades = 2 if is_single else 6
    length, duration, conductivity, amplitude = 10 ** rng.uniform(-decades, decades, 4)
    if structure.time == "steady":
        duration = 1.0
    if structure.units == "scaled":
        return Units(length, duration, conductivity, amplitude)
    level, origin = 10 ** rng.uniform(1, 2 if is_single else 4, 2)
    return Units(
        length, duration, conductivity, amplitude, level * amplitude, origin * length
    )
