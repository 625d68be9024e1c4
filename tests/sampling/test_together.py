"""Features in the combinations in which one of them is easily forgotten."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import jn_zeros

import sgjax
from sgjax import (
    CDR,
    Actuators,
    Box,
    ControlProblem,
    Direct,
    Dirichlet,
    Elements,
    Evolution,
    Faces,
    InTime,
    Neumann,
    Piecewise,
    Robin,
)

from ..helpers import approx
from ..problems import SQUARE

ROD = Box(0, 1)
CYLINDER = sgjax.Axisymmetric()
LID = [(Box([0, 0.6], [1, 1]), Neumann())]


def test_a_solid_cylinder_cools_on_elements():
    pde = CDR(Box(0, 0.01), geometry=CYLINDER, boundary=Dirichlet(293))
    run = sgjax.simulate(
        Evolution(pde, 30, 400, capacity=2e6),
        Elements(8, count=2),
        time=Elements(3, count=4, grading=2),
    )
    zeros = jn_zeros(0, 200)
    excess = 107 * (4 / zeros**2 * np.exp(-0.15 * zeros**2)).sum()
    assert run.state.at(30.0).mean() - 293 == approx(excess, rel=2e-3)


@pytest.mark.slow
def test_the_radius_of_a_cylinders_core_may_be_traced():
    def centre(radius):
        alpha = Piecewise([(Box(0, radius), 400.0)], 50.0)
        pde = CDR(Box(0, 0.01), geometry=CYLINDER, alpha=alpha, source=1e6)
        return sgjax.simulate(pde, Elements(4), solver=Direct()).state(0.0)

    exact = lambda r: 1e6 / 4 * (r**2 / 400 + (0.01**2 - r**2) / 50)
    found = jax.jit(jax.value_and_grad(centre))(0.005)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(0.005), rtol=1e-9)


@pytest.mark.parametrize("name", ["observe", "actuate"])
def test_a_place_of_no_measure_is_refused(name):
    problem = ControlProblem(
        CDR(ROD, geometry=CYLINDER), 1, 1e-2, **{name: Faces("left")}
    )
    with pytest.raises(ValueError, match=f"`{name}` has no area"):
        sgjax.solve(problem, 4)


def test_a_hole_has_a_wall_on_a_periodic_seam():
    pde = CDR(ROD, source=1, boundary=sgjax.Periodic(), holes=[(Box(0, 0.2), Robin(5))])
    result = sgjax.simulate(pde, Elements(4), solver=Direct())
    assert result.state.mean() == approx(0.4 / 5 + 0.64 / 12)
    assert result.flux(hole=0) == approx(-0.8)


@pytest.mark.parametrize(
    "piece", [Box(0.8, 1), Box(0.5, 0.8)], ids=["inside", "outside"]
)
def test_a_piece_counts_on_a_wall_from_either_side(piece):
    pde = CDR(ROD, holes=[(Box(0.8, 1), Neumann(Piecewise([(piece, 5.0)])))])
    assert sgjax.simulate(pde, Elements(3), solver=Direct()).state(0.8) == approx(4)


def test_faces_that_a_hole_covers_have_no_say():
    pde = CDR(SQUARE, boundary={"left": Dirichlet(1), "bottom": Neumann()}, holes=LID)
    assert sgjax.simulate(pde, Elements(3), solver=Direct()).flux("left") == approx(0.6)
    pde = CDR(SQUARE, boundary={"top": Neumann(), "bottom": Neumann()}, holes=LID)
    problem = ControlProblem(pde, 2, 1e-2, actuate=Actuators([Faces("left")]))
    best = sgjax.solve(problem, Elements(3), solver=Direct())
    assert best.state([0, 0.6]) == approx(0.6 / 0.21)


def test_a_flux_beside_a_periodic_axis_balances():
    faces = {"top": sgjax.Periodic(), "bottom": sgjax.Periodic(), "left": Neumann()}
    pde = CDR(
        SQUARE, source=lambda x: 1 + jnp.sin(2 * np.pi * x[1] + 1), boundary=faces
    )
    result = sgjax.simulate(pde, Elements(10, count=(2, 1)), solver=Direct())
    assert result.flux("right") == approx(-1, rel=1e-9)
    assert result.flux("top") == approx(-result.flux("bottom"), rel=1e-9)


def test_a_function_that_is_undefined_in_a_hole_has_a_derivative():
    def end(k):
        source = lambda x: k * jnp.sqrt(0.75 - x[0]) ** 2
        pde = CDR(ROD, source=source, holes=[(Box(0.5, 1), Neumann())])
        return sgjax.simulate(pde, Elements(4), solver=Direct()).state(0.5)

    assert jax.grad(end)(1.0) == approx(0.75 / 8 - 1 / 24)


def test_a_jump_inside_a_nonlinearity_warns():
    loss = lambda y, x: jnp.where(x[0] > 0.999, y**4, 0.0)
    pde = CDR(
        ROD, nonlinearity=loss, boundary={"left": Dirichlet(1), "right": Neumann()}
    )
    with pytest.warns(sgjax.ResolutionWarning, match="`nonlinearity`"):
        sgjax.simulate(pde, 16, solver=Direct())


@pytest.mark.slow
def test_the_survey_sees_laws_maps_walls_and_small_pulses():
    """`refine` cuts where it finds each of these."""
    from sgjax._resolution.breaks import find_breaks
    from sgjax._resolution.survey import examine

    zone = lambda x: jnp.where(abs(x[0] - 0.43) < 0.02, 1e-9, 0.0)
    pulse = lambda t, x: 1.0 * ((abs(t - 0.43) < 0.02) & (abs(x - 0.3).max() < 0.03))
    pde = CDR(
        SQUARE,
        nonlinearity=lambda y, x: zone(x) * y,
        source=InTime(pulse),
        geometry=sgjax.Mapped(
            lambda x: x + jnp.array([0, 0.01]) * jnp.clip(x[0], 0.41, 0.45)
        ),
        holes=[(Box([0.2, 0.8], [0.8, 1]), Neumann(zone))],
    )
    found = examine(Evolution(pde, 1), 0)
    surveys = [
        s for s in found.in_space if s.name != "source" and 0 in s.free
    ] + found.in_time
    assert {s.name for s in surveys} == {"nonlinearity", "geometry", "holes", "source"}
    for survey in surveys:
        breaks, _ = find_breaks(survey, 0)
        assert abs(breaks[:, None] - [0.41, 0.45]).min(axis=0).max() < 1e-6, survey.name


@pytest.mark.slow
def test_a_replayed_control_that_the_steps_miss_warns():
    rod = Evolution(CDR(ROD, boundary=Neumann()), 1.0)
    window = InTime(lambda t, x: jnp.where((t > 0.42) & (t < 0.46), 50.0, 0.0))
    problem = ControlProblem(rod, 1, 1e-4, bounds=(0, window))
    best = sgjax.solve(
        problem, 2, time=Elements(2, breaks=[0.42, 0.46]), solver=Direct()
    )
    with pytest.warns(sgjax.ResolutionWarning, match="miss some of `control`"):
        result = sgjax.simulate(rod, 2, time=8, control=best.control, solver=Direct())
    assert pickle.loads(pickle.dumps(result)).flux("left")(0.5) == 0


@pytest.mark.slow
def test_each_switch_has_its_own_derivative_wherever_it_falls():
    def final_mean(ends):
        heater = lambda q, end: Neumann(InTime(lambda t, x: jnp.where(t < end, q, 0.0)))
        both = InTime(lambda t, x: 1e4 * (t < ends[0]) + 5e4 * (t / 60 > ends[1] / 60))
        faces = {"left": heater(1e3, ends[0]), "right": heater(3e3, ends[1])}
        plate = Evolution(
            CDR(Box(0, 0.01), source=both, boundary=faces), 100, 293, capacity=1e6
        )
        run = sgjax.simulate(plate, 4, time=Elements(2, breaks=[ends]), solver=Direct())
        return run.state.at(100.0).mean()

    gradient = jax.jit(jax.grad(final_mean))
    for ends in [30.0, 30.0], [30.0, 40.0], [0.0, 100.0]:
        np.testing.assert_allclose(gradient(jnp.array(ends)), [0.11, 0.25], rtol=1e-8)


@pytest.mark.slow
def test_the_hessian_in_corners_that_share_a_cut():
    def loss(heights):
        heater = lambda x, y: (
            Box(jnp.array([x, y]), jnp.array([x + 0.2, y + 0.2])),
            100.0,
        )
        source = Piecewise([heater(0.1, heights[0]), heater(0.6, heights[1])])
        pde = CDR(
            SQUARE, source=source, boundary={"left": Neumann(), "right": Neumann()}
        )
        return sgjax.simulate(pde, Elements(2), solver=Direct()).state.integral()

    hessian = jax.jit(jax.hessian(loss))(jnp.array([0.3, 0.3]))
    np.testing.assert_allclose(hessian, -4 * np.eye(2), atol=1e-8)


def test_cuts_that_float32_would_merge_are_refused():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"`breaks` lie nearer.*jax_enable_x64"):
            sgjax.simulate(Evolution(CDR(ROD), 10), 4, time=Elements(2, breaks=[1e-6]))
        with pytest.raises(ValueError, match="sides that lie nearer"):
            sgjax.simulate(
                CDR(ROD, alpha=Piecewise([(Box(0, 1e-7), 1e-9)], 1)), Elements(2)
            )


def test_a_map_cannot_move():
    with pytest.raises(TypeError, match="`geometry` cannot be `InTime`"):
        sgjax.Mapped(InTime(lambda t, x: x * (1 + t)))


@pytest.mark.slow
def test_a_solution_does_not_keep_its_samples_alive():
    pde = CDR(
        SQUARE, alpha=lambda x: (1 + x[0]) * jnp.eye(2), velocity=lambda x: x, source=1
    )
    live = lambda: (gc.collect(), sum(a.nbytes for a in jax.live_arrays()))[1]
    sgjax.simulate(pde, 32, solver=sgjax.FGMRES())
    before, solution = live(), sgjax.simulate(pde, 32, solver=sgjax.FGMRES())
    assert live() - before < 2 * solution.state.coefficients.nbytes


@pytest.mark.slow
def test_the_gradient_of_a_march_round_a_dirichlet_hole():
    """Unequal steps take a preconditioner that knows nothing of masks."""

    def final_mean(k):
        holes = [(Box(0.6, 0.8), Dirichlet(1))]
        pde = CDR(Box(0, 1), alpha=lambda x: k + x[0], holes=holes, boundary=Neumann(1))
        time = Elements(2, breaks=[0.3])
        return sgjax.simulate(Evolution(pde, 1), Elements(5), time=time).state.mean()

    difference = (final_mean(1 + 1e-5) - final_mean(1 - 1e-5)) / 2e-5
    assert jax.grad(final_mean)(1.0) == approx(difference, rel=1e-6)


def test_the_survey_sees_a_catalyst_at_the_ambient_state_and_a_bound_that_lapses():
    from sgjax._resolution.breaks import find_breaks
    from sgjax._resolution.survey import examine

    within = lambda x, centre: abs(x[0] - centre) < 0.002
    rate = lambda s: jnp.where(within(s.x, 0.43), 2e14 * jnp.exp(-1e4 / s.y), 0.0)
    faces = sgjax.Robin(100, 100 * 400.0)
    pde = CDR(sgjax.Box(0, 1), source=sgjax.OfState(rate), boundary=faces)
    ceiling = lambda x: jnp.where(within(x, 0.7), 410, jnp.inf)
    problem = sgjax.ControlProblem(pde, 420, 1e-3, state_bounds=(None, ceiling))
    breaks = {x.name: find_breaks(x, 0)[0] for x in examine(problem, 0).in_space}
    np.testing.assert_allclose(breaks["source"], [0.428, 0.432], rtol=1e-9)
    np.testing.assert_allclose(breaks["state_bounds"], [0.698, 0.702], rtol=1e-9)
