"""The course of a search: solve on a rich space, then on a lean one, and compare."""

import math
from typing import NoReturn

import numpy as np

from .._results.solution import AbstractSolution
from .._runtime.progress import Progress
from .._runtime.status import ConvergenceError, Status
from .plan import Plan
from .search import CHEAP_UNKNOWNS, Search
from .trials import Quantity, Trial, Verdict

_FORGIVEN_FAILURES = 3
_MOST_ROUNDS = 20
# The estimate is trusted to within this factor, unless a comparison shows otherwise.
_DOUBT = 3


class Rounds:
    """Runs a search.

    Attributes:
        rich: The best solve so far.
        failed: The last solve that did not converge.
    """

    def __init__(
        self,
        search: Search,
        quantity: Quantity | None,
        max_seconds: float,
        progress: Progress,
    ):
        self._search = search
        self._quantity = quantity
        self._max_seconds = max_seconds
        self._progress = progress
        self._last_seconds = 0.0
        self._history: list[tuple[int, float]] = []  # Sizes and estimates of the rich.
        self._poorer: list[Trial] = []  # Those that `rich` can check.
        self._gain = 1.0  # The error that `tol` limits, over the estimate.
        self._remark = ""  # What the data show to be wrong with `rich`.
        self._latest: Verdict | None = None
        self.rich: Trial | None = None
        self.failed: AbstractSolution | None = None

    def run(self) -> AbstractSolution | None:
        """A checked solution; `None` if the solver failed. Raises if it gives up."""
        plan = self._search.first()
        for _ in range(_MOST_ROUNDS):
            previous = self.rich
            rich = self._solve_or_retry(plan)
            if rich is None:
                return None
            self.rich = rich
            self._history.append((rich.plan.size, rich.estimate))
            if previous is not None:
                self._calibrate(self._verdict(previous, rich))
            missed, name = self._search.missed(rich.plan)
            self._remark = ""
            if missed > self._search.tol:
                self._remark = f"The nodes miss {missed:.1e} of `{name}`."
            elif (answer := self._checked_answer(rich)) is not None:
                return answer
            plan = self._next_plan(rich)
        self._give_up(f"{_MOST_ROUNDS} spaces did not settle it")

    def _verdict(self, trial: Trial, rich: Trial) -> Verdict:
        self._latest = trial.beside(rich, self._search.tol)
        return self._latest

    def _calibrate(self, verdict: Verdict) -> None:
        gain = verdict.error / verdict.trial.estimate
        self._gain = float(np.clip(gain, 1e-2, 1e2))

    def _checked_answer(self, rich: Trial) -> AbstractSolution | None:
        """The leanest solve that is shown to be within `tol`, if any is."""
        search = self._search
        verdicts = [self._verdict(trial, rich) for trial in self._poorer[-2:]]
        answer = self._accepted(verdicts, rich)
        # With little to spare, a richer space is the surer check if it is cheap.
        is_cheap = search.unknowns(rich.plan.richer()) <= CHEAP_UNKNOWNS
        spare = _DOUBT if is_cheap else 1
        if answer is not None or spare * self._gain * rich.estimate > search.tol:
            return answer
        for plan in search.leaner(rich.plan, rich.found, search.tol / self._gain):
            is_futile = any(trial.is_as_bad_on(plan) for trial in self._poorer)
            if is_futile or (trial := self._solve(plan)) is None:
                continue
            self._poorer.append(trial)
            verdicts.append(self._verdict(trial, rich))
            if (answer := self._accepted(verdicts, rich)) is not None:
                return answer
        if verdicts:
            self._calibrate(verdicts[-1])
        return None

    def _accepted(
        self, verdicts: list[Verdict], rich: Trial
    ) -> AbstractSolution | None:
        """The leanest solution that is shown to be within `tol`, if there is one."""
        search = self._search
        tol = self._search.tol
        for verdict in verdicts[-1:]:
            space = _describe(verdict.trial.plan)
            self._progress.say(f"measured error {verdict.error:.1e} on {space}")
        passed = [verdict for verdict in verdicts if verdict.error <= tol]
        # Two values of one number may agree by chance; hardly three, or near fields.
        are_near = lambda verdict: verdict.l2_error <= _DOUBT * tol
        if len(passed) == 1 and not are_near(passed[0]):
            passed = []
        if not passed and search.allows(rich.plan) and rich.estimate <= tol:
            own = [verdict.of_richer(rich) for verdict in verdicts]
            passed = [x for x in own if x.error <= tol and are_near(x)]
        if not passed:
            return None
        best = min(passed, key=lambda verdict: verdict.trial.plan.size)
        self._progress.say(f"taking {_describe(best.trial.plan)}")
        return best.solution()

    def _next_plan(self, rich: Trial) -> Plan:
        """The space to try after the richest so far. It gives up if none is left."""
        search = self._search
        tol = self._search.tol
        if rich.found.floor > max(tol, rich.estimate) / _DOUBT:
            # Thin layers and high degrees add rounding, so the first may be too rich.
            plan = search.retreat(rich.plan, rich.found)
            if len(self._history) == 1 and plan.size < rich.plan.size:
                self._poorer = []
                return plan
            if rich.found.floor > tol:
                self._give_up(
                    "the solver's residual and rounding leave that much. Tighten the "
                    "solver's `rtol`, subtract any large offset from y, or use float64"
                )
        expected = self._gain * rich.estimate
        may_pass = expected <= _DOUBT * tol and not self._remark
        aim = min(tol / self._gain, rich.estimate) / 10
        plan = search.grown(rich.plan, rich.found, aim, may_pass)
        if plan is None:
            self._give_up(f"going on would pass {self._limits()}")
        self._require_hope(plan, rich)
        can_check = may_pass or plan == rich.plan.richer()
        self._poorer = [*self._poorer, rich] if can_check else []
        return plan

    def _solve(self, plan: Plan) -> Trial | None:
        """Solves on one space, if time allows; `None` if that does not converge."""
        search = self._search
        progress = self._progress
        start = progress.seconds
        # A compiled solve cannot be stopped, so it must not start too late.
        if self._last_seconds and start + self._last_seconds > self._max_seconds:
            self._give_up(
                f"another solve would pass `max_seconds` = {self._max_seconds:g}. "
                "Raise it, or loosen `tol`"
            )
        unknowns = search.unknowns(plan)
        progress.say(f"solving on {_describe(plan)}, {unknowns:,} unknowns")
        solution = search.run(plan)
        self._last_seconds = progress.seconds - start
        if not solution.success:
            progress.say("the solver did not converge")
            self.failed = solution
            return None
        trial = Trial.of(plan, solution, self._quantity)
        progress.say(f"estimate {trial.estimate:.1e}")
        return trial

    def _solve_or_retry(self, plan: Plan) -> Trial | None:
        for _ in range(1 + _FORGIVEN_FAILURES):
            if (trial := self._solve(plan)) is not None:
                return trial
            assert self.failed is not None
            if int(self.failed.result.code) == Status.infeasible:
                break
            other = self._search.after_failure(plan, self.failed, self.rich is not None)
            if other is None or not self._search.allows(other):
                break
            plan = other
            self._poorer = []
        return None

    def _require_hope(self, plan: Plan, rich: Trial) -> None:
        """Gives up before a costly solve, if the recent rate cannot reach `tol`."""
        search = self._search
        if len(self._history) < 3 or search.unknowns(plan) < 4 * CHEAP_UNKNOWNS:
            return
        sizes, estimates = np.log(self._history[-3:]).T
        # A series says nothing of its rate until it has begun to converge.
        if estimates[0] > math.log(0.1) or (np.diff(sizes) <= 0).any():
            return
        rate = max(*(-np.diff(estimates) / np.diff(sizes)), 0)
        room = search.limits.unknowns / search.unknowns(rich.plan)
        reach = self._gain * rich.estimate / room**rate
        if reach > _DOUBT * search.tol:
            self._give_up(
                f"at its present rate it would reach only {reach:.0e} within "
                f"{self._limits()}"
            )

    def _limits(self) -> str:
        limits = self._search.limits
        return (
            f"`max_degree` = {limits.degree} or `max_unknowns` = {limits.unknowns:,}. "
            "Raise them, loosen `tol`, or name the `quantity` that you need"
        )

    def summary(self) -> str:
        """How far the search has come, and what holds its error up."""
        if self.rich is None:
            return "`refine` stopped before any solve had converged."
        of_quantity = ""
        if self._quantity is not None and self._latest is not None:
            of_quantity = (
                f" The `quantity` was last off by {self._latest.error:.1e} of itself; "
                "one that is zero or infinite never settles."
            )
        return (
            f"`refine` stopped at degree {_describe(self.rich.plan)} with an estimated "
            f"L² error of {self.rich.estimate:.1e}, not shown to be within `tol` = "
            f"{self._search.tol:g}.{of_quantity} "
            f"{self._remark or self.rich.obstacle()} That solution is this "
            "exception's `solution`."
        )

    def _give_up(self, reason: str) -> NoReturn:
        raise ConvergenceError(f"{self.summary()} It gave up because {reason}.")


def _describe(plan: Plan) -> str:
    text = repr(plan.space())
    if sum(len(division.breaks) for division in plan.divisions) > 2:
        counts = " × ".join(str(x.pattern.elements) for x in plan.divisions)
        text = f"{plan.degree} on {counts} elements"
    if plan.schedule is None:
        return text
    steps = len(plan.schedule.edges) - 1
    return f"{text} and {steps} step(s) of degree {plan.schedule.degree} in time"
