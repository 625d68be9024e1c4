"""Running a traced program in NumPy, which spares what runs once its compiling.

Compiling an equation takes as long as interpreting it some tens of times. So the code
between loops is never compiled, and a loop only once it has shown that it runs longer.
So is any primitive that has no rule in NumPy.
"""

import functools
import threading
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


class _LoopTooLongError(Exception):
    """The outermost loop is to start again, compiled."""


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
        self._work = 0  # Of all that has run.
        self._deadline: int | None = None  # The work at which a loop is given up.
        self._in_use = threading.Lock()  # Those two belong to one call at a time.
        self._main = self._body(jaxpr)

    @property
    def is_worth_compiling(self) -> bool:
        """Whether its calls have taken as long as compiling all of it would."""
        return self._work > _price(self._main.size)

    def __call__(self, *arguments: Any) -> list[jax.Array]:
        dtypes = map(_numpy_dtype, self._main.arguments)
        with self._in_use, np.errstate(all="ignore"):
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
        needed, steps, size, work = set(results), [], 0, 0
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
        name, parameters = equation.primitive.name, equation.params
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
                run = functools.partial(self._while, equation, test, body)
                return self._loop(equation, run, test.size + body.size)
        if name == "scan" and scan_counts(parameters):
            body = self._body(parameters["jaxpr"])
            run = functools.partial(self._scan, equation, body)
            return self._loop(equation, run, body.size)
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

    def _loop(
        self, equation: core.JaxprEqn, interpreted: Callable, size: int
    ) -> tuple[Callable, int]:
        """Gives an outermost loop as much work as compiling it would cost."""
        compiled = None

        def run(*operands: Any) -> Values:
            nonlocal compiled
            if self._deadline is not None:
                return interpreted(*operands)
            if compiled is None:
                self._deadline = self._work + _price(size)
                try:
                    return interpreted(*operands)
                except _LoopTooLongError:
                    compiled = self._compiled(equation)
                finally:
                    self._deadline = None
            return compiled(*operands)

        return run, size

    def _require_time_for(self, work: int) -> None:
        assert self._deadline is not None
        if self._work + work > self._deadline:
            raise _LoopTooLongError

    def _while(
        self, equation: core.JaxprEqn, test: _Body, body: _Body, *operands: Any
    ) -> Values:
        first = equation.params["cond_nconsts"]
        last = first + equation.params["body_nconsts"]
        carry = operands[last:]
        while self._run(test, *operands[:first], *carry)[0]:
            self._require_time_for(0)
            carry = self._run(body, *operands[first:last], *carry)
        return carry

    def _scan(self, equation: Any, body: _Body, *operands: Any) -> Values:
        constants, carried = scan_counts(equation.params) or (0, 0)
        length, start = equation.params["length"], self._work
        carry = operands[constants:][:carried]
        stacks = [
            np.empty(atom.aval.shape, atom.aval.dtype)
            for atom in equation.outvars[carried:]
        ]
        for done in range(length):
            self._require_time_for(
                (self._work - start) * (length - done) // (done or 1)
            )
            k = length - 1 - done if equation.params["reverse"] else done
            rows = [x[k, ...] for x in operands[constants + carried :]]
            results = self._run(body, *operands[:constants], *carry, *rows)
            carry = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[k] = row
        return [*carry, *stacks]
