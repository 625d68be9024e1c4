"""A PDE's geometry and holes, checked."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout
from .._data.box import Box
from .._data.charts import AbstractChart, Deformed
from .._data.datum import AbstractDatum, map_over_grid
from .._data.domain import Domain
from .._data.freezing import freeze_to_store
from .._grids.density import probe_axes
from .._problem.boundary import Dirichlet, Periodic, by_face, periodic_axes
from .._problem.cdr import CDR
from .._problem.geometry import AbstractRadial, Mapped
from .._runtime.checks import Faults, as_real, epsilon, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real

# Any likely number of turns has one of these factors.
_WINDINGS = np.array([2.0, 3, 5, 7, 11, 13])


@small_program
def _map_faults(chart: Deformed, box: Box) -> tuple[Real, Real, Real]:
    """Whether it folds, leaves a periodic axis open, or winds round it repeatedly."""
    chart, axes = jax.lax.stop_gradient((chart, probe_axes(box)))
    images = map_over_grid(chart.position, axes, Layout())
    is_open = winds = jnp.array(False)
    slack = 1e3 * epsilon() * abs(images).max()
    for i in chart.periodic:
        shifts = (images.take(-1, i) - images.take(0, i)).reshape(-1, box.dim)
        is_open |= jnp.ptp(shifts, axis=0).max() > slack
        # A map that winds k times is back at its start after a k-th of the axis.
        shares = box.lower[i] + box.lengths[i] / _WINDINGS
        turns = map_over_grid(
            chart.position, [*axes[:i], shares, *axes[i + 1 :]], Layout()
        )
        gaps = jnp.moveaxis(abs(turns - images.take(np.zeros(1, int), i)), i, 0)
        winds |= (gaps.reshape(len(shares), -1).max(axis=1) <= slack).any()
    densities = map_over_grid(chart.density, axes, Layout())
    keeps_sign = (densities > 0).all() | (densities < 0).all()
    return ~(keeps_sign & jnp.isfinite(densities).all()), is_open, winds


def _deformed(pde: CDR, geometry: Mapped, faults: Faults) -> Deformed:
    """The chart of a `Mapped` geometry, which must neither fold nor gape."""
    dim = pde.box.dim
    function = freeze_to_store(geometry.function, "geometry", dim)
    if function.value_shape() not in [(dim,), *[()] * (dim == 1)]:
        raise ValueError(
            f"`geometry` must map a point to one of shape ({dim},), but gives shape "
            f"{function.value_shape()}."
        )
    chart = Deformed(function, periodic_axes(pde.boundary, dim))
    is_folded, is_open, winds = _map_faults(chart, pde.box)
    faults.add(
        is_folded,
        "`geometry` is a map that folds, pinches or is not finite: its Jacobian's "
        "determinant must keep one sign, and never be zero, on the whole box.",
    )
    faults.add(
        is_open,
        "`geometry` does not close over a `Periodic` axis: its two faces must map to "
        "the same place, or to shifted copies. Mend the map or the box's length.",
    )
    faults.add(
        winds,
        "`geometry` winds more than once over a `Periodic` axis, so it covers the "
        "domain repeatedly. Shorten the box to one turn, such as 2π for an angle.",
    )
    return chart


def _radial(pde: CDR, geometry: AbstractRadial, faults: Faults) -> AbstractChart:
    radius = numpy_if_known(pde.box.lower)[0]
    inner = by_face(pde.boundary, pde.box.dim)["left"]
    faults.add(
        radius < 0,
        f"`box` has a negative radius, but `{type(geometry).__name__}` takes "
        "x₀ = r ≥ 0; start it at 0 or above.",
    )
    if isinstance(inner, Periodic):
        raise ValueError("`boundary` is `Periodic` in the radius; only z can be.")
    if isinstance(inner, Dirichlet):
        faults.add(
            radius == 0,
            "`boundary` is `Dirichlet` on the left face, which is the axis r = 0 and "
            "cannot hold a value; make it `Neumann()`.",
        )
    return geometry.chart()


def domain_of(pde: CDR, faults: Faults) -> Domain | None:
    """The checked geometry and holes of a PDE; `None` for a plain box."""
    chart = None
    if isinstance(pde.geometry, Mapped):
        chart = _deformed(pde, pde.geometry, faults)
    elif isinstance(pde.geometry, AbstractRadial):
        chart = _radial(pde, pde.geometry, faults)
    holes = jax.tree.map(
        lambda x: as_real(x, "holes"), tuple(box for box, _ in pde.holes)
    )
    periodic = periodic_axes(pde.boundary, pde.box.dim)
    return Domain(chart, holes, periodic) if chart or holes else None


class MapJacobian(AbstractDatum):
    """A map's Jacobian as a datum, so that its detail is seen as any other's is."""

    chart: AbstractChart
    dim: int = eqx.field(static=True)

    def value_at(self, point):
        return jax.jacfwd(self.chart.position)(point)

    def value_shape(self):
        return self.dim, self.dim
