"""An operator as a sum of integrals, for those who need its entries."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from .._basis.contraction import Volume
from .._runtime.types import Real
from .cdr_operator import CDROperator
from .mass import JetTerm, MassTerm
from .quadrature import AbstractQuadrature, GridQuadrature


class Form(NamedTuple):
    """The integral of weight·ψᵢ·ψⱼ, either mode differentiated along an axis or not."""

    quadrature: AbstractQuadrature
    weight: Real
    test_slope: int | None = None
    trial_slope: int | None = None


def mass_forms(terms: Iterable[MassTerm]) -> list[Form]:
    return [Form(term.points, term.weight) for term in terms]


def jet_forms(terms: Iterable[JetTerm]) -> list[Form]:
    return [
        Form(term.quadrature, term.entry(test, trial), test, trial)
        for term in terms
        for test, trial in itertools.product(term.tests, term.trials)
    ]


def diffusion_forms(operator: CDROperator) -> list[Form]:
    quadrature = operator.quadrature
    dim = operator.space.dim
    alpha = operator.alpha or ()
    if len(alpha) > dim:
        return [Form(quadrature, a, *divmod(k, dim)) for k, a in enumerate(alpha)]
    return [Form(quadrature, alpha[i % len(alpha)], i, i) for i in range(dim) if alpha]


def reaction_forms(operator: CDROperator) -> list[Form]:
    own = [] if operator.gamma is None else [Form(operator.quadrature, operator.gamma)]
    return own + mass_forms(operator.reactions)


def operator_forms(operator: CDROperator) -> list[Form]:
    """The terms of B, but for `constant_alpha` and `constant_gamma`."""
    quadrature = operator.quadrature
    return [
        *diffusion_forms(operator),
        *(Form(quadrature, b, test_slope=i) for i, b in enumerate(operator.beta or ())),
        *(
            Form(quadrature, b, trial_slope=i)
            for i, b in enumerate(operator.velocity or ())
        ),
        *reaction_forms(operator),
        *mass_forms(operator.faces),
        *jet_forms(operator.sloped),
    ]


def is_self_adjoint(operator: CDROperator) -> bool:
    """Whether B is symmetric, whatever its coefficients' values are."""
    forms = operator_forms(operator)
    return operator.held is None and all(f.test_slope == f.trial_slope for f in forms)


def diagonal_size(forms: Iterable[Form]) -> Volume | float:
    """The diagonal of the symmetric forms, each taken with a positive weight."""
    total = 0.0
    for quadrature, weight, slope, other in forms:
        if slope == other:
            assert isinstance(quadrature, GridQuadrature)
            total += quadrature.diagonal(abs(weight), slope)
    return total
