"""Sources at points."""

from jaxtyping import Float

from .._data.box import as_points
from .._data.datum import AbstractCompoundDatum, Datum, StoredDatum, as_datum
from .._data.freezing import varies_in_time
from .._runtime.checks import as_real
from .._runtime.types import Real, RealLike


class PointSources(AbstractCompoundDatum):
    """A `source` of background + Σ strengthᵢ δ(x − xᵢ): wells, wires, small heaters.

    The state is infinite at the points in 2D and 3D, so read it away from them.
    `Elements` are cut at the points, and `grading` then restores fast convergence.

    Args:
        points: The positions, of shape `(n, d)`; in 1D, `(n,)` serves.
        strengths: The integral of each source: one number, or one for each point. In
            an `Evolution` they, or any of them, may be `InTime` or `Recorded`.
        background: A datum that is added to them.
    """

    points: Float[Real, "n d"]
    strengths: Float[Real, " #n"] | StoredDatum
    background: StoredDatum

    def __init__(
        self,
        points: RealLike,
        strengths: Datum,
        background: Datum = 0,
    ):
        self.points = as_real(points, "points")
        read = as_datum if varies_in_time(strengths) else as_real
        self.strengths = read(strengths, "strengths")
        self.background = as_datum(background, "background")
        if self.points.size == 0:
            raise ValueError("`points` is empty; give at least one source.")

    def positions(self, dim: int) -> Float[Real, "n d"]:
        return as_points(self.points, dim, "PointSources.points").reshape(-1, dim)

    def parts(self):
        return [self.background]

    def frozen(self, freeze):
        raise TypeError(
            f"`{freeze.name}` holds `PointSources`, which have no values; they can "
            "only be the whole `source` of a PDE, with the rest as their `background`."
        )

    def value_at(self, point):
        raise TypeError("`PointSources` have no values.")

    def value_shape(self):
        return ()
