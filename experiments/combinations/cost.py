"""A case's control problem, and the rules that say what each part of its cost means."""

import numpy as np

import sgjax

from .case import Case, Change
from .domain import Cell, Rule
from .equation import equation


def _measure_unit(case: Case, place: str) -> float:
    """The unit of the measure of a place that is observed or controlled."""
    if place in ("sensors", "actuators"):
        return 1.0
    return case.volume_unit / (case.units.length if place in ("face", "patch") else 1)


def rho(case: Case) -> float:
    tracking = _measure_unit(case, case.structure.observe) * case.units.amplitude**2
    effort = _measure_unit(case, case.structure.control) * case.control_unit**2
    return tracking / effort / case.cheapness


def _terminal_weight(case: Case) -> float:
    if case.structure.time != "polynomial":
        return 0.0
    tracking = _measure_unit(case, case.structure.observe) * case.units.duration
    return tracking / case.volume_unit / 4


def _watched(case: Case) -> Cell:
    """The cell that is observed, if a region is. It may reach into a hole."""
    return case.domain.cell((case.domain.block[0, 0], 1))


def watched_box(case: Case) -> sgjax.Box | None:
    """The box on which the state costs, if it does not on all of the domain."""
    boxes = {"region": case.domain.box(_watched(case)), "cost": case.block}
    return boxes.get(case.structure.observe)


def _observing(case: Case, target) -> dict:
    domain = case.domain
    match case.structure.observe:
        case "region":
            return {"observe": domain.box(_watched(case))}
        case "face":
            return {"observe": sgjax.Faces(domain.open_face)}
        case "sensors":
            return {"observe": sgjax.Sensors(list(map(domain.position, case.sensors)))}
        case "cost":
            goal = case.function(target(case.inner))
            square = lambda s: (s.y - goal(case.time_of(s), s.x)) ** 2 / 2
            return {"observe": 0, "costs": [sgjax.Cost(square, case.block)]}
    return {}


def _actuating(case: Case):
    domain = case.domain
    face = sgjax.Faces(domain.open_face)
    match case.structure.control:
        case "region":
            return case.block
        case "face":
            return face
        case "patch":
            return sgjax.Faces(domain.open_face, within=domain.box(domain.strip))
        case "actuators":  # Both amplitudes have the face's units.
            height = case.units.source / case.control_unit
            shapes = [sgjax.Piecewise([(case.block, height)]), face]
            return sgjax.Actuators(shapes, hold=case.structure.schedule == "held")
    return None


def _limits(case: Case) -> dict:
    match case.structure.limits:
        case "bounds":
            upper = case.nominal + case.leeway
            if case.structure.control != "actuators":
                upper = case.datum(case.function(np.full(case.outer.grid.shape, upper)))
            elif case.structure.schedule == "recorded":
                upper = list(case.recorded(np.full(3, upper)))
            return {"bounds": (case.nominal - case.leeway, upper)}
        case "ceiling":
            ceiling = case.pieces(lambda side: side.state + case.headroom)
            return {"state_bounds": (None, ceiling)}
        case "budget":
            rule = case.domain.rule()
            budget = rule.integral(case.exact(rule.axes) + case.headroom)
            return {"constraints": sgjax.Integral("state", upper=budget)}
    return {}


def control_problem(case: Case, change: Change) -> sgjax.ControlProblem:
    target = lambda side: side.state + change.miss * case.units.amplitude
    options = _observing(case, target) | _limits(case)
    if weight := _terminal_weight(case):
        options["terminal"] = weight, case.at_time(case.units.duration, target)
    return sgjax.ControlProblem(
        equation(case, change),
        case.pieces(target),
        rho(case),
        actuate=_actuating(case),
        nominal=case.nominal,
        **options,
    )


def _spans(case: Case) -> np.ndarray:
    """The weights in time alone, with an axis of length one for each in space."""
    weights = case.domain.rule().weights
    spans = weights.sum(tuple(range(1, weights.ndim)), keepdims=True)
    return case.units.duration * spans / spans.sum()


def tracking_rules(case: Case) -> list[Rule]:
    """The rules by which the state's distance from its target costs."""
    domain = case.domain
    volume = domain.rule()
    times = volume.axes[0]
    rules = {
        "volume": [volume],
        "region": [volume.within(_watched(case))],
        "cost": [volume.within(domain.block)],
        "face": [domain.rule(domain.open_face)],
        "sensors": [Rule([times, *xi[:, None]], _spans(case)) for xi in case.sensors],
    }[case.structure.observe]
    if weight := _terminal_weight(case):
        end = domain.rule(at_end=True)
        rules.append(Rule(end.axes, weight * end.weights))
    return rules


def effort_rule(case: Case) -> Rule:
    """The rule by which the control costs. For actuators it has only times."""
    domain = case.domain
    volume = domain.rule()
    face = domain.rule(domain.open_face)
    return {
        "volume": volume,
        "region": volume.within(domain.block),
        "face": face,
        "patch": face.within(domain.strip),
        "actuators": Rule(volume.axes[:1], np.outer(_spans(case), np.ones(2))),
    }[case.structure.control]
