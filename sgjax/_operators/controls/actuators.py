"""A control that is a sum of a few shapes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume
from ..._runtime.types import Real
from ..._sampling.actuation import SampledPart
from ..._sampling.pde import SampledPDE
from ..cdr_operator import CDROperator
from ..quadrature import AbstractCoupling, GridQuadrature
from .faces import equivalent_source, face_coupling
from .patch import ControlSpace


class ShapeCoupling(AbstractCoupling):
    """One value for each actuator: a function's integral against its shape."""

    loads: Float[Real, "actuators *volume"]
    volume: Float[Real, ""]

    @property
    def is_thin(self):
        return True

    def evaluate(self, x, in_legendre=False):
        assert not in_legendre
        return self.volume * jnp.tensordot(self.loads, x, x.ndim, precision="highest")

    def test(self, values):
        values = jnp.broadcast_to(values, self.loads.shape[:1])
        return jnp.tensordot(values, self.loads, 1, precision="highest")

    def integrate(self, values):
        return jnp.broadcast_to(values, self.loads.shape[:1]).sum() / self.volume


@jax.jit  # Actuators of one kind are then traced once.
def _of_part(
    part: SampledPart, pde: SampledPDE, operator: CDROperator
) -> tuple[Volume, Real, list[Real | None]]:
    """One shape's load, its equivalent source, and its mean times each weight."""
    grid = part.shape.grid
    values = part.shape.values * grid.measure()
    if grid.face is None:
        quadrature = GridQuadrature(operator.space, grid)
        load = operator.interior(quadrature.load(values))
        source = quadrature.integrate(abs(values))
    else:
        quadrature = face_coupling(grid, pde, operator)
        load = quadrature.test(values)
        source = equivalent_source(grid, pde, operator)
    mean = lambda w: None if w is None else quadrature.integrate(values * w)
    return load, source, list(map(mean, part.weights))


def actuator_place(
    shapes: Sequence[Sequence[SampledPart]], pde: SampledPDE, operator: CDROperator
) -> ControlSpace:
    totals = []
    for parts in shapes:
        found = [_of_part(part, pde, operator) for part in parts]
        totals.append(jax.tree.map(lambda x, *others: sum(others, x), *found))
    loads, sources, means = jax.tree.map(lambda *x: jnp.stack(x), *totals)
    volume = pde.volume
    return ControlSpace(
        ShapeCoupling(operator.space.layout.split(loads, 1), volume),
        jnp.ones(()),
        {k: volume * mean for k, mean in enumerate(means) if mean is not None},
        jax.lax.stop_gradient(volume * sources.max() ** 2),
    )
