"""Solving a case, and reading its solution beside the manufactured one."""

import numpy as np

import sgjax

from .case import Case, Change
from .cost import control_problem, effort_rule
from .domain import FACES, Rule
from .equation import equation


def discretisation(case: Case) -> dict:
    """The `degree` and the `time` of a solve. They resolve the manufactured state."""
    domain = case.domain
    per_axis = lambda *values: values[: domain.dim]
    # A law multiplies the flux, and what is stored, by the state once more.
    is_law = case.structure.material == "law"
    degree = lambda first: per_axis(first + 2 * is_law, 5 + 3 * is_law, 2)
    breaks = per_axis(domain.in_box(0, domain.block[:, 0]), [], [])
    spaces = {
        "polynomial": degree(16 if domain.dim == 1 else 12),
        "breaks": sgjax.Elements(degree(7), breaks=list(breaks)),
        "split": sgjax.Elements(degree(7), count=per_axis(2, 1, 1)),
        "graded": sgjax.Elements(degree(8), grading=per_axis(1, 0, 0)),
    }
    in_time = 2 + 2 * is_law
    steps = sgjax.Elements(in_time, breaks=[domain.switch * case.units.duration])
    if case.structure.schedule == "recorded":  # The series makes that cut.
        steps = sgjax.Elements(in_time)
    times = {"steady": None, "polynomial": 3 + is_law, "steps": steps, "cycle": in_time}
    return {"degree": spaces[case.structure.space], "time": times[case.structure.time]}


def solve(case: Case, change: Change) -> sgjax.Simulation | sgjax.Solution:
    if case.structure.control == "none":
        return sgjax.simulate(equation(case, change), **discretisation(case))
    problem = control_problem(case, change)
    solution = sgjax.solve(problem, **discretisation(case))
    if case.structure.schedule != "shifted":
        return solution
    start = solution.shifted(case.units.duration / 3)
    return sgjax.solve(problem, initial=start, **discretisation(case))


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


def _exact_inflow(case: Case, rule: Rule, axis: int, outward: int) -> float:
    return rule.integral(case.exact(rule.axes, lambda side: side.inflow(axis, outward)))


def excess_inflows(case: Case, solution) -> dict[str, float]:
    """What flows in through each face and the hole, less the manufactured flow."""
    domain = case.domain
    flows = {}
    for face in domain.faces:
        axis, end = divmod(FACES.index(face), 2)
        exact = _exact_inflow(case, domain.rule(face), axis, 2 * end - 1)
        flows[face] = over_time(case, solution.flux(face)) - exact
    if walls := domain.walls():
        parts = [_exact_inflow(case, domain.wall_rule(w), *w[:2]) for w in walls]
        flows["hole"] = over_time(case, solution.flux(hole=0)) - sum(parts)
    return flows


def excess_inflow_of_strip(case: Case, solution) -> float:
    """The same for a part of the right face."""
    domain = case.domain
    exact = _exact_inflow(case, domain.rule("right").within(domain.strip), 0, 1)
    flow = solution.flux("right", within=domain.box(domain.strip))
    return over_time(case, flow) - exact


def excess_control(case: Case, solution: sgjax.Solution) -> np.ndarray:
    """The control less the nominal one, at the nodes of `effort_rule`."""
    rule = effort_rule(case)
    if case.structure.control == "actuators":
        values = at_times(case, solution.amplitudes, rule.axes[0])
        values = np.asarray(values, float).reshape(rule.weights.shape)
    else:
        values = on_rule(case, solution.control, rule)
    return values - case.nominal * (rule.weights != 0)
