"""How one seed ends: right, warned, refused or wrong."""

import warnings
from typing import NamedTuple

import jax

import sgjax

from .case import Case
from .checks import Finding, findings
from .features import Structure


class Verdict(NamedTuple):
    """`outcome` is one of `OUTCOMES`, and `reason` says why unless it is right."""

    outcome: str
    reason: str
    findings: list[Finding]


OUTCOMES = ["right", "warned", "refused", "wrong"]


def judge(structure: Structure, seed: int) -> Verdict:
    """Solves and checks one problem. An error that names no argument is a crash."""
    found: list[Finding] = []
    failure = None
    with (
        jax.enable_x64(structure.precision == "float64"),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        try:
            found.extend(findings(Case(structure, seed)))
        except Exception as error:
            failure = error

    failed = [finding for finding in found if not finding.holds]
    reasons = [f"{f.name} is off by {f.error:.1e} > {f.tolerance:.0e}" for f in failed]
    is_warned = any(issubclass(w.category, sgjax.ResolutionWarning) for w in said)
    # Elements resolve the answer, so on them a warning excuses nothing.
    is_warned &= structure.space == "polynomial"
    outcome = "right" if not failed else "warned" if is_warned else "wrong"
    if failure is not None:
        reasons.append(f"{type(failure).__name__}: {failure}")
        is_named = isinstance(failure, ValueError | TypeError) and "`" in str(failure)
        # A derivative's failure comes from inside a program, as one of JAX's errors.
        is_refusal = is_named or isinstance(failure, sgjax.ConvergenceError)
        is_refusal |= "A derivative of the solution failed" in str(failure)
        outcome = "refused" if is_refusal and outcome != "wrong" else "wrong"
    return Verdict(outcome, "; ".join(reasons), found)
