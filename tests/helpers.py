import jax
import numpy as np
import pytest


def relative_error(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / np.abs(expected).max()


def finite_differences(function, x, step=1e-3):
    """The Jacobian by central differences of fourth order, the input axis last."""

    def along(direction):
        f = lambda t: np.asarray(function(x + t * step * direction))
        return (8 * (f(1) - f(-1)) - (f(2) - f(-2))) / (12 * step)

    return np.stack([along(direction) for direction in np.eye(len(x))], axis=-1)


class CompileLog:
    """The names of the programs that JAX compiles inside a `with` block."""

    def __enter__(self):
        _open_logs.append(self)
        self.names = []
        return self

    def __exit__(self, *_):
        _open_logs.remove(self)


def _record(event, _, **details):
    if event.endswith("backend_compile_duration"):
        for log in _open_logs:
            log.names.append(details["fun_name"])


_open_logs = []
jax.monitoring.register_event_duration_secs_listener(_record)


def approx(expected, **tolerances):
    """`pytest.approx` for a JAX scalar, with no hidden absolute tolerance."""
    return pytest.approx(float(expected), **({"rel": 1e-6, "abs": 0} | tolerances))
