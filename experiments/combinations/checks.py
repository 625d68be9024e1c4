"""What a solution is compared with.

Each check yields findings: a name, an error without units, and the most that it may be.
Integrals are taken by the quadrature of `Domain`, not by sgjax's.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import sgjax

from .case import Case, Change
from .cost import effort_rule, rho, tracking_rules, watched_box
from .domain import inside
from .equation import equation
from .solving import (
    excess,
    excess_control,
    excess_inflow_of_strip,
    excess_inflows,
    last,
    on_rule,
    over_time,
    solve,
)
from .units import Units

# The sink keeps the limits on the state feasible, and the miss makes them bind.
DISTURBED = Change(sink=1.0, miss=1.0)


class Finding(NamedTuple):
    name: str
    error: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return float(self.error) <= float(self.tolerance)  # NaN does not.


Findings = Iterator[Finding]


def is_single(case: Case) -> bool:
    return case.structure.precision == "float32"


def tolerance(case: Case, in_double: float = 1e-6) -> float:
    """In float32 the manual allows errors of ten times a residual of 1e-4, or more."""
    return max(in_double, 2e-3) if is_single(case) else in_double


def distance(got, right, unit: float) -> float:
    return float(np.abs(np.asarray(got, float) - right).max() / unit)


# ---- The checks of every problem


def manufactured(case: Case) -> Findings:
    """The state, its integral, its fluxes and the control, against the closed form."""
    domain, units = case.domain, case.units
    solution = solve(case, Change())
    rule = domain.rule()
    error = distance(excess(case, solution.state, rule), 0, units.amplitude)
    yield Finding("state", error, tolerance(case))

    whole = rule.integral(case.exact(rule.axes))
    error = distance(solution.state.integral(), whole, rule.integral(units.amplitude))
    yield Finding("integral", error, tolerance(case))

    unit = units.source * case.volume_unit * units.duration
    flows = excess_inflows(case, solution)
    if case.structure.control == "patch" or case.structure.faces == "parts":
        flows["strip"] = excess_inflow_of_strip(case, solution)
    for name, flow in flows.items():
        yield Finding(f"flux {name}", abs(flow) / unit, 10 * tolerance(case))

    yield from _at_points(case, last(case, solution.state))
    if case.structure.control != "none":
        error = distance(excess_control(case, solution), 0, case.control_unit)
        yield Finding("control", error, 30 * tolerance(case))


def _at_points(case: Case, state: sgjax.Field) -> Findings:
    """Values and gradients at physical points: inside, and on each wall of the hole."""
    domain, units = case.domain, case.units
    points = [(xi, xi) for xi in case.sensors]
    for wall in domain.walls():
        low, high = wall.neighbour
        within = low + 0.2 * (high - low)
        on_wall = within.copy()
        on_wall[wall.axis] = wall.position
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
    effort = excess_control(case, solution)
    objective = rho(case) / 2 * effort_rule(case).integral(effort**2)
    objective += sum(r.integral(gap**2) for r, gap in zip(rules, gaps, strict=True)) / 2
    unit = sum(rule.integral(amplitude**2) for rule in rules)
    # Two quadratures of a square differ where the disturbed solution is not resolved.
    yield Finding("objective", distance(solution.objective, objective, unit), 1e-2)

    step = 0.1 if is_single(case) else 1e-3
    ahead = solve(case, dataclasses.replace(DISTURBED, miss=DISTURBED.miss + step))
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
    right = _reduced_state(plain, solve(plain, DISTURBED))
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
    balance += sum(excess_inflows(case, solution).values())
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
    padded = solve(case, dataclasses.replace(DISTURBED, is_padded=True))
    error = distance(_reduced_state(case, padded), _reduced_state(case, solution), 1)
    yield Finding("restated", error, tolerance(case))


def replay(case: Case, solution: sgjax.Solution) -> Findings:
    """The optimal control, given to `simulate`, yields the optimal state."""
    change = DISTURBED
    control = solution.control
    if case.structure.control in ("face", "patch"):
        timed = (lambda t, x: solution.control(x)) if case.is_steady else control
        change = dataclasses.replace(change, face_control=timed)
        # A zero in the volume brings the cuts that the cost made.
        watched = watched_box(case)
        control = 0 if watched is None else sgjax.Piecewise([(watched, 0)])
    pde = equation(case, change)
    again = sgjax.simulate(pde, solution.elements, time=solution.time, control=control)
    error = distance(_reduced_state(case, again), _reduced_state(case, solution), 1)
    yield Finding("replay", error, tolerance(case))


def gradient(case: Case, solution) -> Findings:
    """The derivative of the mean state in α, the capacity and the map."""

    def mean(nudge):
        state = solve(case, dataclasses.replace(DISTURBED, nudge=nudge)).state
        return case.outer.reduced(last(case, state).mean())

    step = 0.02 if is_single(case) else 1e-4
    steps = [(-step, step)]
    if case.structure.limits == "ceiling":
        # The slope jumps whenever a node makes contact, which one side may be spared.
        step = 0.005 if is_single(case) else 1e-6
        steps += [(-step, 0.0), (0.0, step)]
    found = jax.grad(mean)(0.0)
    slopes = [(float(mean(b)) - float(mean(a))) / (b - a) for a, b in steps]
    error = min(distance(found, slope, max(abs(slope), 0.1)) for slope in slopes)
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
    solution = solve(case, DISTURBED)
    if case.structure.control != "none":
        yield from optimality(case, solution)
    yield from CHECKS[case.structure.check](case, solution)
