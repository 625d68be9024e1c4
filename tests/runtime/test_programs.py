import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgjax._runtime import programs


@pytest.fixture
def options(monkeypatch):
    """The compiler's options of each `jit` that is made from here on."""
    programs.draft_options()
    made, jit = [], jax.jit

    def recording(function, compiler_options=None):
        made.append(compiler_options or {})
        return jit(function, compiler_options=compiler_options)

    monkeypatch.setattr(jax, "jit", recording)
    return made


def test_a_draft_is_compiled_properly_once_it_is_called_again(options, monkeypatch):
    monkeypatch.setattr(programs, "PATIENCE_SECONDS", 0.0)
    double = programs.small_program(lambda x: 2 * x)
    options.clear()
    drafts = []
    for _ in range(4):
        assert double(np.ones(3)).sum() == 6
        drafts.append([bool(x) for x in options])
    assert drafts == [[True], [True], [True, False], [True, False]]


def test_a_large_program_is_no_draft(options):
    assert programs.program(lambda _: (1000, 1000))(lambda x: x + 1)(np.ones(())) == 2
    assert not any(options)


def test_floats_are_traced_and_other_leaves_are_static():
    traces = []

    @programs.small_program
    def scaled(factor, count):
        traces.append(count)
        return factor * jnp.ones(int(count)), count

    assert [scaled(x, 1)[0].sum() for x in (2.0, 3.0)] == [2, 3]
    assert scaled(2.0, True)[1] is True
    assert len(traces) == 2
    assert jax.jit(jax.grad(lambda x: scaled(x, 4)[0].sum()))(1.0) == 4


@pytest.mark.parametrize("shortage", ["programs", "maps"])
@pytest.mark.slow
def test_the_least_recently_used_programs_are_freed(shortage, monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    negate = programs.small_program(lambda x: -x)
    for size in 1, 2:
        negate(np.ones(size))
    first, second = (weakref.ref(p._flat) for p in programs._programs.values())
    negate(np.ones(1))
    if shortage == "programs":
        monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    else:
        monkeypatch.setattr(programs, "_share_of_maps_in_use", [0.1, 0.9].pop)
    negate(np.ones(3))
    gc.collect()
    assert first() is not None and second() is None


def test_each_precision_has_a_program_of_its_own(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    third = programs.small_program(lambda x: x / 3)
    with jax.enable_x64(False):
        assert third(1.0).dtype == np.float32
    assert third(1.0) == 1 / 3
    assert len(programs._programs) == 2
