"""Conditions that change along a face, and the fluxes of parts and holes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import (
    CDR,
    Actuators,
    Box,
    ControlProblem,
    Dirichlet,
    Elements,
    Faces,
    Neumann,
    Parts,
    Piecewise,
    Robin,
)

from ..helpers import approx
from ..problems import SQUARE

LEFT_HALF = Box([0, 0], [0.5, 1])


@pytest.mark.slow
def test_motzs_problem():
    held = Box([-1, 0], [0, 1])
    faces = {"left": Neumann(), "top": Neumann(), "right": Dirichlet(500)}
    faces["bottom"] = Parts([(held, Dirichlet())], Neumann())
    result = sgjax.simulate(
        CDR(Box([-1, 0], [1, 1]), boundary=faces), Elements(10, grading=8)
    )
    assert result.flux("right") == approx(340.3170865, rel=1e-7)
    assert result.state([0.5, 0]) == approx(317.0632477, rel=1e-7)
    stored = pickle.loads(pickle.dumps(result))
    assert stored.flux("bottom", within=held) == approx(-340.3170865, rel=1e-7)


@pytest.mark.slow
def test_control_on_parts_of_two_walls():
    """The third tutorial of multiphenicsx."""
    upstream, downstream = Box([0, 0], [1, 1]), Box([1, 0], [3, 1])
    wall = Parts([(upstream, Dirichlet(1))], Neumann())
    pde = CDR(
        Box([0, 0], [3, 1]),
        alpha=1 / 12,
        velocity=lambda x: jnp.array([x[1] * (1 - x[1]), 0]),
        boundary={
            "left": Dirichlet(1),
            "right": Neumann(),
            "top": wall,
            "bottom": wall,
        },
    )
    strips = [Box([1, 0], [3, 0.3]), Box([1, 0.7], [3, 1])]
    heated = Faces("top", "bottom", within=downstream)
    problem = ControlProblem(pde, 2.5, 0.07, observe=strips, actuate=heated)
    best = sgjax.refine(problem, 1e-4, quantity=lambda s: s.objective)
    assert best.objective == approx(0.0347949, rel=1e-4)
    assert best.control([0.5, 1]) == 0
    assert best.flux("top", within=downstream) == approx(best.control.integral() / 2)
    again = sgjax.simulate(pde, best.elements, control=best.control)
    assert again.state([2.0, 0.2]) == approx(best.state([2.0, 0.2]), rel=1e-4)


@pytest.mark.slow
def test_fluxes_of_parts_and_of_a_hole_that_touches_a_face():
    """y = x₀² + x₁ in an L whose every wall has its exact data."""
    exact = lambda x: x[0] ** 2 + x[1]
    bottom = Parts(
        [(LEFT_HALF, Robin(2, lambda x: 2 * exact(x) - 1))], Dirichlet(exact)
    )
    faces = dict.fromkeys(["left", "right", "top"], Dirichlet(exact)) | {
        "bottom": bottom
    }
    hole = Box([0.5, 0.5], [1, 1]), Dirichlet(exact)
    result = sgjax.simulate(
        CDR(SQUARE, source=-2, boundary=faces, holes=[hole]), Elements(4)
    )
    found = [result.flux(face) for face in ("left", "right", "bottom", "top")]
    np.testing.assert_allclose(found, [0, 1, -1, 0.5], atol=1e-9)
    assert result.flux(hole=0) == approx(1)
    assert result.flux("bottom", within=Box([0.3, 0], [0.9, 0.1])) == approx(-0.6)


def test_strips_of_a_face_as_actuators_replay():
    pde = CDR(SQUARE, boundary={"bottom": Neumann()})
    strips = Actuators([Faces("bottom", within=LEFT_HALF), Faces("bottom")])
    best = sgjax.solve(
        ControlProblem(pde, lambda x: x[0], 1e-4, actuate=strips), Elements(4)
    )
    first, second = best.amplitudes
    np.testing.assert_allclose(
        best.control([[0.2, 0], [0.8, 0]]), [first + second, second]
    )
    assert best.flux("bottom") == approx(first / 2 + second)
    again = sgjax.simulate(pde, best.elements, control=best.control)
    assert again.state([0.3, 0.3]) == approx(best.state([0.3, 0.3]))


@pytest.mark.slow
def test_the_heat_that_an_iron_bar_takes_from_a_room():
    """Case 4 of ISO 10211."""
    air = [
        Box([0, 0.2, 0], [0.45, 0.6, 1]),
        Box([0.55, 0.2, 0], [1, 0.6, 1]),
        Box([0.45, 0.2, 0], [0.55, 0.6, 0.475]),
        Box([0.45, 0.2, 0.525], [0.55, 0.6, 1]),
    ]
    faces = dict.fromkeys(["left", "right", "back", "front"], Neumann())
    pde = CDR(
        Box([0, 0, 0], [1, 0.6, 1]),
        alpha=Piecewise([(Box([0.45, 0, 0.475], [0.55, 0.6, 0.525]), 50)], 0.1),
        holes=[(box, Robin(10, 10)) for box in air],
        boundary=faces | {"bottom": Robin(10), "top": Robin(10, 10)},
    )
    result = sgjax.simulate(pde, Elements(2, grading=3))
    inflow = result.flux("top") + sum(result.flux(hole=k) for k in range(4))
    assert inflow == approx(0.540, rel=5e-3)
    assert inflow == approx(-result.flux("bottom"))


MIXED = CDR(SQUARE, boundary={"bottom": Parts([(LEFT_HALF, Dirichlet())], Neumann())})
ALOFT = Box([0, 0.5], [1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sgjax.solve(
                ControlProblem(MIXED, 1, 1, actuate=Faces("bottom")), Elements(2)
            ),
            "`Dirichlet` part.*within",
        ),
        (
            lambda: ControlProblem(MIXED, 1, 1, observe=Faces("bottom", within=ALOFT)),
            "does not touch",
        ),
        (
            lambda: sgjax.simulate(
                CDR(SQUARE, boundary={"bottom": Parts([(ALOFT, Neumann())], Robin(1))}),
                4,
            ),
            "does not touch",
        ),
        (lambda: Parts([(ALOFT, 1.0)], Neumann()), "pairs of a `Box`"),
        (lambda: Parts([], sgjax.Periodic()), "`elsewhere` must be"),
    ],
)
def test_bad_parts_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_fluxes_of_a_wall_keep_their_digits_in_kelvin_in_float32():
    """Steel between 300 K and a hole at 301 K, whose flux is k over the distance."""
    with jax.enable_x64(False):
        holes = [(Box(0.4, 1), Dirichlet(301))]
        pde = CDR(Box(0, 1), alpha=50, holes=holes, boundary=Dirichlet(300))
        run = sgjax.simulate(pde, Elements(8, count=4))
        assert run.flux(hole=0) == approx(125, rel=1e-3)
        assert run.flux("left") == approx(-125, rel=1e-3)
