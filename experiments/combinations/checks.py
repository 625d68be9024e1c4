"""What a solution is compared with, and the verdict on one seed.

Each check yields findings: a name, an error without units, and the most that it may be.
Integrals are taken by the quadrature of `Domain`, not by sgjax's.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import sgjax

from .case import Case, Change
from .domain import FACES, Rule, inside
from .features import Structure
from .units import Units

# The sink keeps the limits on the state feasible, and the miss makes them bind.
DISTURBED = Change(sink=1.0, miss=1.0)


class Finding(NamedTuple):
    name: str
    error: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return bool(self.error <= self.tolerance)  # NaN does not.


Findings = Iterator[Finding]


def is_single(case: Case) -> bool:
    return case.structure.precision == "float32"


def tolerance(case: Case, in_double: float = 1e-6) -> float:
    """In float32 the manual allows errors of ten times a residual of 1e-4, or more."""
    return max(in_double, 2e-3) if is_single(case) else in_double


def distance(got, right, unit: float) -> float:
    return float(np.abs(np.asarray(got, float) - right).max() / unit)


# ---- Reading results


def at_times(case: Case, field, times: np.ndarray):
    return field if case.is_steady else field.at(times * case.units.duration)


def on_rule(case: Case, field, rule: Rule) -> np.ndarray:
    """A field's values at a rule's nodes; zero where they have no weight."""
    times, *xi = rule.axes
    axes = [case.domain.in_box(axis, nodes) for axis, nodes in enumerate(xi)]
    values = np.asarray(at_times(case, field, times).on_grid(axes), float)
    return np.where(rule.weights == 0, 0, values.reshape(rule.weights.shape))


def excess(case: Case, state, rule: Rule) -> np.ndarray:
    """The state less the manufactured one."""
    return on_rule(case, state, rule) - case.exact(rule.axes) * (rule.weights != 0)


def over_time(case: Case, value) -> np.ndarray:
    """The integral of a time series, or a steady value itself."""
    return np.asarray(value if case.is_steady else value.integral(), float)


def last(case: Case, field):
    return field if case.is_steady else field.at(case.units.duration)


def excess_inflow(case: Case, solution, face: str) -> float:
    """What flows in through a face, less what does in the manufactured solution."""
    axis, end = divmod(FACES.index(face), 2)
    rule = case.domain.rule(face)
    exact = case.exact(rule.axes, lambda side: side.inflow(axis, 2 * end - 1))
    return over_time(case, solution.flux(face)) - rule.integral(exact)


def control_values(case: Case, solution) -> tuple[np.ndarray, Rule]:
    """The control less the nominal one, and the rule by which it costs."""
    domain = case.domain
    if case.structure.control == "actuators":
        rule = domain.rule()
        spans = rule.weights.reshape(len(rule.weights), -1).sum(1, keepdims=True)
        weights = case.units.duration * spans / spans.sum() * np.ones((1, 2))
        values = np.asarray(at_times(case, solution.amplitudes, rule.axes[0]), float)
        return values.reshape(weights.shape) - case.nominal, Rule([], weights)
    rule = domain.rule(domain.open_face if case.structure.control == "face" else None)
    if case.structure.control == "region":
        rule = Rule(rule.axes, rule.weights * inside(domain.block, rule.axes[1:]))
    values = on_rule(case, solution.control, rule)
    return values - case.nominal * (rule.weights != 0), rule


def tracking_rules(case: Case) -> list[Rule]:
    """The rules by which the state's distance from its target costs."""
    domain = case.domain
    rule = domain.rule(domain.open_face if case.structure.observe == "face" else None)
    rules = [rule]
    if case.structure.observe == "region":
        rules = [Rule(rule.axes, rule.weights * inside(case.watched, rule.axes[1:]))]
    if case.structure.observe == "sensors":
        spans = rule.weights.sum(tuple(range(1, domain.dim + 1)), keepdims=True)
        weights = case.units.duration * spans / spans.sum()
        rules = [Rule([rule.axes[0], *xi[:, None]], weights) for xi in case.sensors]
    if case.terminal_weight:
        end = domain.rule(at_end=True)
        rules.append(Rule(end.axes, case.terminal_weight * end.weights))
    return rules


# ---- The checks of every problem


def manufactured(case: Case) -> Findings:
    """The state, its integral, its fluxes and the control, against the closed form."""
    domain, units = case.domain, case.units
    solution = case.solve(Change())
    rule = domain.rule()
    error = distance(excess(case, solution.state, rule), 0, units.amplitude)
    yield Finding("state", error, tolerance(case))

    whole = rule.integral(case.exact(rule.axes))
    error = distance(solution.state.integral(), whole, rule.integral(units.amplitude))
    yield Finding("integral", error, tolerance(case))

    unit = units.source * case.volume_unit * units.duration
    for face in domain.faces:
        error = abs(excess_inflow(case, solution, face)) / unit
        yield Finding(f"flux {face}", error, 10 * tolerance(case))

    yield from _at_points(case, last(case, solution.state))
    if case.structure.control != "none":
        error = distance(control_values(case, solution)[0], 0, case.control_unit)
        yield Finding("control", error, 30 * tolerance(case))


def _at_points(case: Case, state: sgjax.Field) -> Findings:
    """Values and gradients at physical points: inside, and on each wall of the hole."""
    domain, units = case.domain, case.units
    points = [(xi, xi) for xi in case.sensors]
    for axis, outward, cell in [] if domain.hole is None else domain.walls():
        within = cell[0] + 0.2 * (cell[1] - cell[0])
        on_wall = within.copy()
        on_wall[axis] = cell[int(outward > 0), axis]
        points.append((on_wall, on_wall + 1e-9 * (within - on_wall)))
    physical = np.array([domain.position(xi) for xi, _ in points])

    def exact(read):
        return np.array([case.exact([[1], *xi[:, None]], read) for _, xi in points])

    values = exact(lambda side: side.state).ravel()
    error = distance(state(physical), values, units.amplitude)
    yield Finding("values at points", error, tolerance(case))
    slopes = exact(lambda side: side.gradient).reshape(physical.shape)
    error = distance(state.gradient(physical), slopes, units.amplitude / units.length)
    yield Finding("gradients at points", error, 30 * tolerance(case))


def optimality(case: Case, solution: sgjax.Solution) -> Findings:
    """The objective against its definition, the limits, and stationarity.

    Only at an optimum does the objective's finite difference in the target equal the
    partial derivative, which is the integral of the distance from the target.
    """
    amplitude = case.units.amplitude
    rules = tracking_rules(case)
    gaps = [excess(case, solution.state, rule) - amplitude for rule in rules]
    effort, rule = control_values(case, solution)
    objective = case.rho / 2 * rule.integral(effort**2)
    objective += sum(r.integral(gap**2) for r, gap in zip(rules, gaps, strict=True)) / 2
    unit = sum(rule.integral(amplitude**2) for rule in rules)
    # Two quadratures of a square differ where the disturbed solution is not resolved.
    yield Finding("objective", distance(solution.objective, objective, unit), 1e-2)

    step = 0.1 if is_single(case) else 1e-3
    ahead = case.solve(dataclasses.replace(DISTURBED, miss=DISTURBED.miss + step))
    # The mean of the slopes at both ends is exact to second order in the step.
    slope = 0.0
    for rule, gap in zip(rules, gaps, strict=True):
        next_gap = excess(case, ahead.state, rule) - (1 + step) * amplitude
        slope -= amplitude * rule.integral(gap + next_gap) / 2
    difference = (float(ahead.objective) - float(solution.objective)) / step
    yield Finding(
        "stationarity", distance(difference, slope, unit), tolerance(case, 1e-4)
    )

    volume = case.domain.rule()
    above = excess(case, solution.state, volume) - case.headroom
    match case.structure.limits:
        case "bounds":
            error = (abs(effort).max() - case.leeway) / case.control_unit
            yield Finding("bounds", error, tolerance(case))
        case "ceiling":  # It holds at the nodes, and a little less between them.
            yield Finding("ceiling", above.max() / amplitude, 3e-2)
        case "budget":
            error = volume.integral(above) / volume.integral(amplitude)
            yield Finding("budget", error, tolerance(case, 1e-5))


# ---- The checks of which each problem gets one


def _reduced_state(case: Case, solution) -> np.ndarray:
    return excess(case, solution.state, case.domain.rule()) / case.units.amplitude


def in_other_units(case: Case, solution) -> Findings:
    """The same problem with every unit one, and no offset."""
    plain = Case(case.structure, case.seed, Units())
    right = _reduced_state(plain, plain.solve(DISTURBED))
    error = distance(_reduced_state(case, solution), right, 1)
    yield Finding("units", error, tolerance(case))


def conservation(case: Case, solution) -> Findings:
    """What the disturbance adds is what reacts, is stored or flows out."""
    domain, units = case.domain, case.units
    rule = domain.rule()

    def gain(rule, of):
        """The integral of a function of the state, less that of the exact state."""
        y, exact = on_rule(case, solution.state, rule), case.exact(rule.axes)
        inner, outer = (of(s)(y) - of(s)(exact) for s in (case.inner, case.outer))
        in_block = inside(domain.block, rule.axes[1:])
        return rule.integral(np.where(in_block, inner, outer))

    sink = rule.integral(units.source)
    if case.structure.physics == "well":
        sink = case.well_strength * units.duration
    balance = -sink - gain(rule, lambda side: side.reaction)
    balance += sum(excess_inflow(case, solution, face) for face in domain.faces)
    if case.structure.time in ("polynomial", "steps"):
        balance -= gain(domain.rule(at_end=True), lambda side: side.stored)
    block = rule.integral(inside(domain.block, rule.axes[1:]))
    match case.structure.control:
        case "volume":
            balance += solution.control.integral() - rule.integral(case.nominal)
        case "region":
            balance += solution.control.integral() - block * case.nominal
        case "actuators":
            mean = over_time(case, solution.amplitudes)[0] / units.duration
            balance += (mean - case.nominal) * block * units.source / case.control_unit
    yield Finding("conservation", abs(balance) / sink, 5 * tolerance(case, 2e-4))


def restated(case: Case, solution) -> Findings:
    """The same domain as a longer box, whose surplus is a hole."""
    padded = case.solve(dataclasses.replace(DISTURBED, is_padded=True))
    error = distance(_reduced_state(case, padded), _reduced_state(case, solution), 1)
    yield Finding("restated", error, tolerance(case))


def replay(case: Case, solution: sgjax.Solution) -> Findings:
    """The optimal control, given to `simulate`, yields the optimal state."""
    change = DISTURBED
    control = solution.control
    if case.structure.control == "face":
        timed = (lambda t, x: solution.control(x)) if case.is_steady else control
        change = dataclasses.replace(change, face_control=timed)
        control = 0
    again = sgjax.simulate(
        case.pde(change), solution.elements, time=solution.time, control=control
    )
    error = distance(_reduced_state(case, again), _reduced_state(case, solution), 1)
    yield Finding("replay", error, tolerance(case))


def gradient(case: Case, solution) -> Findings:
    """The derivative of the mean state in α, the capacity and the map."""

    def mean(nudge):
        state = case.solve(dataclasses.replace(DISTURBED, nudge=nudge)).state
        return case.outer.reduced(last(case, state).mean())

    step = 0.02 if is_single(case) else 1e-4
    slope = (float(mean(step)) - float(mean(-step))) / (2 * step)
    error = distance(jax.grad(mean)(0.0), slope, max(abs(slope), 0.1))
    yield Finding("gradient", error, 2e-2 if is_single(case) else 1e-4)


CHECKS = {
    "units": in_other_units,
    "conservation": conservation,
    "restated": restated,
    "replay": replay,
    "gradient": gradient,
}


def findings(case: Case) -> Findings:
    yield from manufactured(case)
    solution = case.solve(DISTURBED)
    if case.structure.control != "none":
        yield from optimality(case, solution)
    yield from CHECKS[case.structure.check](case, solution)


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
    outcome = "right" if not failed else "warned" if is_warned else "wrong"
    if failure is not None:
        reasons.append(f"{type(failure).__name__}: {failure}")
        is_named = isinstance(failure, ValueError | TypeError) and "`" in str(failure)
        is_refusal = is_named or isinstance(failure, sgjax.ConvergenceError)
        outcome = "refused" if is_refusal and outcome != "wrong" else "wrong"
    return Verdict(outcome, "; ".join(reasons), found)
