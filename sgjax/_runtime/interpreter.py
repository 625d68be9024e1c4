"""Running a traced program in NumPy, which spares what runs once its compiling.

Compiling an equation takes as long as interpreting it some tens of times. So the code
between loops is never compiled, and a loop only once it has run that long, over all its
calls. Inner loops get there first. A primitive that has no rule in NumPy is compiled.
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

from .equations import bind, scan_counts
from .numpy_rules import RULES

Values = Sequence[Any]

# XLA compiles an equation in 0.3 ms, and NumPy runs a small one in 5 µs.
_RUNS_TO_REPAY = 60
# What any compilation costs besides, as a number of equations.
_OVERHEAD = 100
# On this many numbers NumPy loses as long again, beside optimised code.
_ENTRIES = 10_000
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
}


class _Step(NamedTuple):
    """An equation, ready to run.

    Attributes:
        dtypes: Those of its results; `None` for one that NumPy lacks, as a key's.
        expired: The variables that no later step reads.
    """

    run: Callable[..., Any]
    equation: core.JaxprEqn
    inputs: list[Any]
    dtypes: list[np.dtype | None]
    expired: list[Any]


class _Body(NamedTuple):
    """A jaxpr without its dead code.

    Attributes:
        size: How many equations it has, at any depth.
        work: What one run of its own equations costs, in those on small arrays.
    """

    constants: dict[Any, Any]
    arguments: list[Any]
    steps: list[_Step]
    results: list[Any]
    size: int
    work: int


def _numpy_dtype(atom: Any) -> np.dtype | None:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biuf" else None


def _in_numpy(value: Any, dtype: np.dtype | None) -> Any:
    return value if dtype is None else np.asarray(value, dtype)


def _entries(equation: Any) -> int:
    """How many numbers its largest result has."""
    return max((getattr(atom.aval, "size", 0) for atom in equation.outvars), default=0)


def _price(size: int) -> int:
    return _RUNS_TO_REPAY * (size + _OVERHEAD)


class Interpreter:
    """Calls a jaxpr on known arrays.

    Args:
        options: The compiler's, for what is small and is compiled after all.
    """

    def __init__(self, jaxpr: core.ClosedJaxpr, options: Mapping[str, Any]):
        self._options = dict(options)
        self._bodies: dict[Any, _Body] = {}
        self._work = 0.0  # Of all that has run.
        self._spent: dict[Any, float] = collections.defaultdict(int)  # By loop.
        self._main = self._body(jaxpr)

    @property
    def is_worth_compiling(self) -> bool:
        """Whether its calls have taken as long as compiling all of it would."""
        return self._work > _price(self._main.size)

    def __call__(self, *arguments: Any) -> list[jax.Array]:
        dtypes = map(_numpy_dtype, self._main.arguments)
        with np.errstate(all="ignore"):
            results = self._run(self._main, *map(_in_numpy, arguments, dtypes))
        # A result may be a view of an argument, which its owner is free to change.
        return jax.device_put(
            [x.copy() if isinstance(x, np.ndarray) else x for x in results]
        )

    def _run(self, body: _Body, *arguments: Any) -> list[Any]:
        values = body.constants | dict(zip(body.arguments, arguments, strict=True))
        for run, equation, inputs, dtypes, expired in body.steps:
            results = run(*[values[key] for key in inputs])
            if not equation.primitive.multiple_results:
                results = (results,)
            for key, x, dtype in zip(equation.outvars, results, dtypes, strict=True):
                values[key] = _in_numpy(x, dtype)
            for key in expired:
                del values[key]
        self._work += body.work
        return [values[key] for key in body.results]

    def _body(self, closed: core.ClosedJaxpr) -> _Body:
        """Goes through the equations backwards, to see which results are needed."""
        if closed in self._bodies:
            return self._bodies[closed]
        jaxpr: Any = closed.jaxpr
        pairs = zip(jaxpr.constvars, closed.consts, strict=True)
        constants = {v: _in_numpy(x, _numpy_dtype(v)) for v, x in pairs}

        def key_of(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return atom
            constants[id(atom)] = _in_numpy(atom.val, _numpy_dtype(atom))
            return id(atom)  # A literal has no hash.

        results = list(map(key_of, jaxpr.outvars))
        needed = set(results)
        steps = []
        size = 0
        work = 0
        for equation in reversed(jaxpr.eqns):
            if needed.isdisjoint(equation.outvars) and not equation.effects:
                continue
            inputs = list(map(key_of, equation.invars))
            expired = list({*inputs, *equation.outvars} - needed)
            needed.update(inputs)
            dtypes = list(map(_numpy_dtype, equation.outvars))
            run, own_size = self._operation(equation)
            steps.append(_Step(run, equation, inputs, dtypes, expired))
            size += own_size
            work += 1 + _entries(equation) // _ENTRIES
        self._bodies[closed] = _Body(
            constants, jaxpr.invars, steps[::-1], results, size, work
        )
        return self._bodies[closed]

    def _operation(self, equation: Any) -> tuple[Callable, int]:
        """The function that an equation stands for, and how many equations it holds."""
        name = equation.primitive.name
        parameters = equation.params
        if name in _CALLS:
            body = self._body(parameters[_CALLS[name]])
            return functools.partial(self._run, body), body.size
        if name == "cond" and parameters.get("branches_platforms") is None:
            bodies = list(map(self._body, parameters["branches"]))
            run = lambda index, *operands: self._run(bodies[index], *operands)
            return run, sum(body.size for body in bodies)
        if name == "custom_linear_solve":
            # Its operands are the constants of four jaxprs in turn, and then the load.
            *others, own, after = parameters["const_lengths"]
            before = sum(others)
            body = self._body(parameters["jaxprs"].solve)
            run = lambda *x: self._run(
                body, *x[before:][:own], *x[before + own + after :]
            )
            return run, body.size
        atoms = *equation.invars, *equation.outvars
        if any(_numpy_dtype(atom) is None for atom in atoms):
            return self._compiled(equation), 1
        if name == "while":
            test, body = (
                self._body(parameters[f"{k}_jaxpr"]) for k in ("cond", "body")
            )
            if not parameters["cond_jaxpr"].out_avals[0].shape:  # It is not batched.
                return self._while(equation, test, body), test.size + body.size
        if name == "scan" and scan_counts(parameters):
            body = self._body(parameters["jaxpr"])
            return self._scan(equation, body), body.size
        is_empty = any(0 in atom.aval.shape for atom in equation.outvars)
        if name in RULES and is_empty and not equation.primitive.multiple_results:
            return lambda *_: np.zeros(equation.outvars[0].aval.shape), 1
        if name in RULES:
            return functools.partial(RULES[name], **parameters), 1
        return self._compiled(equation), 1

    def _compiled(self, equation: core.JaxprEqn) -> Callable:
        operation = bind(equation)
        is_large = _entries(equation) > 10 * _ENTRIES
        options = {} if is_large else self._options
        jitted = jax.jit(lambda *x: operation(x), compiler_options=options)
        if equation.primitive.multiple_results:
            return jitted
        return lambda *operands: jitted(*operands)[0]

    def _turn(self, loop: Any, body: _Body, *operands: Any) -> tuple[Values, float]:
        """Runs a part of a loop, and gives the work that it took too."""
        start = self._work
        results = self._run(body, *operands)
        self._spent[loop] += self._work - start
        return results, self._work - start

    def _compiled_loop(self, equation: core.JaxprEqn) -> Callable[[], Callable]:
        """Compiles it when first asked, and takes its work off the loops around it."""

        @functools.cache
        def compiled() -> Callable:
            self._work -= self._spent[equation]
            self._spent[equation] = math.inf
            return self._compiled(equation)

        return compiled

    def _while(self, equation: core.JaxprEqn, test: _Body, body: _Body) -> Callable:
        first = equation.params["cond_nconsts"]
        last = first + equation.params["body_nconsts"]
        compiled = self._compiled_loop(equation)

        def run(*operands: Any) -> Values:
            carry = operands[last:]
            while self._run(test, *operands[:first], *carry)[0]:
                if self._spent[equation] > _price(test.size + body.size):
                    return compiled()(*operands[:last], *carry)
                carry, _ = self._turn(equation, body, *operands[first:last], *carry)
            return carry

        return run

    def _scan(self, equation: Any, body: _Body) -> Callable:
        """Runs a `scan` in NumPy, unless compiling it would take less time."""
        constants, carried = scan_counts(equation.params) or (0, 0)
        length = equation.params["length"]
        compiled = self._compiled_loop(equation)

        def run(*operands: Any) -> Values:
            carry = operands[constants:][:carried]
            work = 0
            stacks = [
                np.empty(atom.aval.shape, atom.aval.dtype)
                for atom in equation.outvars[carried:]
            ]
            for done in range(length):
                # The turns to come are taken to cost as much as the last.
                if self._spent[equation] + work * (length - done) > _price(body.size):
                    return compiled()(*operands)
                k = length - 1 - done if equation.params["reverse"] else done
                rows = [x[k, ...] for x in operands[constants + carried :]]
                results, work = self._turn(
                    equation, body, *operands[:constants], *carry, *rows
                )
                carry = results[:carried]
                for stack, row in zip(stacks, results[carried:], strict=True):
                    stack[k] = row
            return [*carry, *stacks]

        return run
