"""What a compiled solve returns. Fields are in Legendre coefficients.

In an evolution, every field and every patch has the nodes in time as its first axis.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._basis.contraction import Volume
from .._krylov.iterate import Report
from .._operators.fluxes import Balance
from .._operators.integrand import Minimum
from .._runtime.status import Call
from .._runtime.types import Real


class PatchResult(NamedTuple):
    """The control on one patch.

    Attributes:
        drive: On a face, the adjoint's share of the control, as a polynomial. With
            penalties on derivatives it is the whole control, wherever that acts.
        pull: In time, the share of the adjoint and the multipliers at the patch's own
            nodes, or again the whole; `None` if amplitudes are held.
    """

    values: Real
    drive: Volume | None
    integral: Float[Real, ""] | None = None
    norm: Float[Real, ""] | None = None
    pull: Real | None = None


class Optimum(NamedTuple):
    """What a control problem adds.

    Attributes:
        drive: The adjoint over ρ.
        typical_control: That of a state of size one; with faces or actuators, the
            adjoint's.
    """

    adjoint: Volume
    drive: Volume
    objective: Float[Real, ""]
    multipliers: Float[Real, " constraints"]
    patches: list[PatchResult]
    typical_control: Float[Real, ""]


class Ending(NamedTuple):
    """How the search for a root ended.

    Attributes:
        error: What the solver and rounding have left in the root, over its size.
        weakest: Where a diffusivity or a capacity that depends on the state is least.
        when: For a march, the ends of the first element that failed.
    """

    report: Report
    newton_steps: Int[Array, ""]
    error: Float[Array, ""]
    call: Call
    success: Bool[Array, ""]
    weakest: Minimum | None
    when: Float[Array, " 2"] | None = None


class Outcome(NamedTuple):
    """Of several fields, the volumes hold one part for each, as does the adjoint.

    Attributes:
        initial: The state of an evolution at t = 0.
        balance: What the fluxes are found from.
        imbalances: For each field whose mean is given, what its sources and fluxes
            leave over, and whether that is more than quadrature explains.
    """

    state: Volume
    initial: Volume | None
    balance: Balance
    mean_alpha: tuple[Volume, ...] | None
    imbalances: list[list[Real]]
    ending: Ending
    optimum: Optimum | None
