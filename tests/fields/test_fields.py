import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import xarray
from hypothesis import given
from hypothesis import strategies as st

import sgjax
from sgjax import Box, Field, Gridded

from .. import problems
from ..helpers import CompileLog, approx, relative_error

BOX = Box([0, -1], [2, 3])


@given(st.integers(0, 4), st.integers(0, 3))
def test_a_field_holds_a_polynomial_exactly(m, n):
    field = Field.from_function(
        BOX, (4, 3), lambda x: x[0] ** float(m) * (2 + x[1]) ** n
    )
    moment = lambda m, n: 2 ** (m + 1) / (m + 1) * (5 ** (n + 1) - 1) / (n + 1)
    assert field.integral() == approx(moment(m, n), rel=1e-13)
    assert field.norm() == approx(moment(2 * m, 2 * n) ** 0.5, rel=1e-13)
    x, y = np.linspace(0, 2, 5), np.linspace(-1, 3, 4)
    expected = np.outer(x**m, (2 + y) ** n)
    assert relative_error(field.on_grid([x, y]), expected) < 1e-13
    assert (
        relative_error(field(np.stack(np.meshgrid(x, y, indexing="ij"), -1)), expected)
        < 1e-13
    )


def test_points_in_1d_are_plain_numbers():
    field = Field.from_function(Box(0, 2), 3, lambda x: x**3)
    assert field(1.5).shape == field([1.5]).shape == ()
    assert jax.grad(jax.grad(field))(2.0) == approx(12)
    x = np.linspace(0, 2, 5000)
    for values in [field(x), field(x[:, None]), field.on_grid(x)]:
        np.testing.assert_allclose(values, x**3, atol=1e-13)


def test_a_fields_only_leaf_is_its_coefficients():
    field = Field.from_function(BOX, 2, 0)
    assert len(jax.tree.leaves(field)) == 1
    assert not jax.grad(lambda f: f.norm())(field).coefficients.any()


def test_a_finer_field_is_projected_rather_than_aliased():
    fine = Field(Box(0, 1), np.eye(9)[8] + np.eye(9)[1])
    np.testing.assert_allclose(
        Field.from_function(Box(0, 1), 2, fine).coefficients, [0, 1, 0], atol=1e-14
    )


def test_vectors_may_be_given_entry_by_entry():
    entry = Field.from_function(BOX, 1, lambda x: x[1])
    solve = lambda beta: sgjax.simulate(
        sgjax.CDR(BOX, beta=beta, source=1), 5, solver=sgjax.Direct()
    )
    assert solve([entry, 2]).state.norm() == approx(
        solve(lambda x: [x[1], 2]).state.norm(), rel=1e-13
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
def test_gridded_interpolates_linearly_with_x0_first(dtype):
    rng = np.random.default_rng(0)
    values = rng.integers(0, 255, (4, 6)).astype(dtype)
    knots = np.linspace(0, 2, 4), np.linspace(-1, 3, 6)
    expected = scipy.interpolate.RegularGridInterpolator(knots, values.astype(float))
    axes = [np.array([0, 0.3, 2]), np.array([-1, 0.1, 2.9, 3])]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    datum = Gridded(BOX, values)
    np.testing.assert_allclose(datum(points), expected(points))
    np.testing.assert_allclose(datum.on_grid(axes), expected(points))


def test_gridded_follows_the_names_and_coordinates_of_a_data_array():
    x, y = np.array([-0.5, 0.1, 0.4, 2]), np.array([3, 2.5, 0, -1])
    array = xarray.DataArray(np.outer(y, 1 + x), {"y": y, "x": x}, ("y", "x"))
    field = Field.from_function(BOX, 1, Gridded(BOX, array))
    assert field([0.7, 1.9]) == approx(1.7 * 1.9, rel=1e-13)
    with pytest.raises(ValueError, match="does not cover"):
        Gridded(BOX, array, axes=("y", "x"))
    with pytest.raises(TypeError, match="Gridded"):
        sgjax.CDR(BOX, source=array)


def test_missing_values_are_refused_with_their_place():
    values = np.ones((4, 5))
    values[2, 3] = np.nan
    masked = np.ma.masked_array(np.ones((4, 5), int), np.isnan(values))
    for array in [values, masked, xarray.DataArray(values)]:
        with pytest.raises(ValueError, match=r"\(2, 3\)"):
            Gridded(BOX, array)


def test_a_noisy_image_averages_out_and_never_overshoots():
    x = np.linspace(0, 1, 150)
    clean = np.outer(np.sin(np.pi * x), np.sin(np.pi * x))
    noise = np.random.default_rng(0).uniform(-1, 1, clean.shape)

    def state(image):
        problem = sgjax.ControlProblem(
            sgjax.CDR(problems.SQUARE), Gridded(problems.SQUARE, image), 1e-8
        )
        return sgjax.solve(problem, 16).state.on_grid([x, x])

    # Sampling the noise at the 17² nodes would leave an error of about 0.4.
    assert np.std(state(clean + noise) - clean) < 0.07
    assert abs(state(clean) - clean).max() < 1e-3
    alpha = Gridded(problems.SQUARE, 1.001 + noise)
    fine = np.linspace(0, 1, 333)
    assert alpha.on_grid([fine, fine]).min() > 0


def test_gradient_in_gridded_values():
    def integral(values):
        return Field.from_function(Box(0, 1), 4, Gridded(Box(0, 1), values)).integral()

    trapezoid = np.array([0.5, 1, 1, 1, 0.5]) / 4
    np.testing.assert_allclose(jax.grad(integral)(jnp.ones(5)), trapezoid, rtol=0.03)


@pytest.mark.parametrize("kind", [Field, Gridded])
def test_fields_and_grids_are_sampled_axis_by_axis(kind, monkeypatch):
    monkeypatch.setattr(
        kind, "value_at", lambda *_: pytest.fail("sampled point by point")
    )
    datum = kind(
        BOX,
        np.eye(1, 21).reshape(3, 7)
        + (kind is Gridded) * np.eye(1, 21, 5).reshape(3, 7),
    )
    pde = sgjax.CDR(BOX, gamma=datum, source=datum)
    assert sgjax.simulate(pde, 5, solver=sgjax.Direct()).state.integral() > 0


def test_a_datum_with_a_custom_derivative_or_a_branch_is_traced_soundly():
    make = lambda k: (
        lambda x: jax.nn.relu(x[0] - k) + jax.lax.cond(x[0] > 1, lambda: k, lambda: 0.0)
    )
    for k in [0.5, 0.25]:
        assert Field.from_function(Box(0, 2), 2, make(k))(2.0) == approx(2)
    value = lambda k: Field.from_function(Box(0, 2), 2, make(k))(1.0)
    assert jax.grad(value)(0.5) == approx(-1)


def test_problems_and_solutions_serialise(tmp_path):
    solution = sgjax.solve(problems.mother(), 8)
    stored = problems.mother(), solution
    like = problems.mother(1.0), jax.tree.map(jnp.zeros_like, solution)
    eqx.tree_serialise_leaves(tmp_path / "stored.eqx", stored)
    problem, restored = eqx.tree_deserialise_leaves(tmp_path / "stored.eqx", like)
    assert problem.rho == 1e-6
    assert restored.control([0.3, 0.4]) == solution.control([0.3, 0.4])


def test_to_xarray_round_trips_through_netcdf(tmp_path):
    solution = sgjax.solve(problems.mother(), 8)
    solution.to_xarray((5, 7)).to_netcdf(tmp_path / "solution.nc")
    dataset = xarray.load_dataset(tmp_path / "solution.nc")
    assert dataset.control.dims == ("x", "y") and dataset.control.shape == (5, 7)
    assert float(dataset.state[1, 3]) == approx(solution.state([0.25, 0.5]), rel=1e-12)
    assert dataset.objective == approx(solution.objective)


def test_reprs_are_short():
    solution = sgjax.solve(problems.mother(), 8)
    assert repr(solution.state) == "Field(Box([0.0, 0.0], [1.0, 1.0]), degree=(8, 8))"
    assert "success=True" in repr(solution)
    image = Gridded(problems.SQUARE, np.ones((99, 99)))
    example = sgjax.examples.case_c2()
    for thing in [
        solution,
        image,
        problems.faces(),
        problems.step(),
        example.problem,
        sgjax.GMRES(1e-6),
        solution.result,
    ]:
        assert len(repr(thing)) < 450


def test_a_changed_derivative_rule_is_not_served_from_the_cache():
    def slope(factor):
        identity = jax.custom_jvp(lambda z: z)
        identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        field = lambda a: Field.from_function(
            Box(0, 1), 1, lambda x: identity(a * x[0])
        )
        return jax.grad(lambda a: field(a)(1.0))(1.0)

    assert [slope(1.0), slope(2.0)] == [approx(1), approx(2)]
    network = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0))
    Field.from_function(Box(0, 1), 1, network)
    with CompileLog() as log:
        Field.from_function(Box(0, 1), 1, network)
    assert log.names == []


def test_a_piecewise_inside_a_function_is_projected_exactly():
    heater = sgjax.Piecewise([(Box(0.4, 0.7), 1)])
    field = Field.from_function(Box(0, 1), 2, lambda x: 2 * heater(x))
    assert field.integral() == approx(0.6, rel=1e-12)


def test_a_batch_of_fields_answers_member_by_member():
    solve = lambda rho: sgjax.solve(problems.mother(rho), 8).state
    batch, last = jax.vmap(solve)(jnp.array([1e-2, 1e-6])), solve(1e-6)
    axes = [np.array([0.1, 0.4]), np.array([0.3])]
    for ask in [
        Field.norm,
        Field.integral,
        lambda f: f([0.3, 0.4]),
        lambda f: f.on_grid(axes),
    ]:
        np.testing.assert_allclose(ask(batch)[1], ask(last), rtol=1e-12)
    with pytest.raises(ValueError, match="batch"):
        sgjax.simulate(sgjax.CDR(problems.SQUARE), 8, control=batch)


def test_solutions_share_a_structure_and_descent_leaves_their_box():
    solve = lambda problem: sgjax.solve(problem, 8)
    eager, jitted = solve(problems.mother()), jax.jit(solve)(problems.mother())
    assert jax.tree.structure(eager) == jax.tree.structure(jitted)
    gradient = jax.grad(lambda field: field.norm() + field([0.3, 0.4]))(eager.control)
    stepped = jax.tree.map(jnp.subtract, eager.control, gradient)
    assert (
        stepped.box.upper.tolist() == [1, 1] and stepped.norm() != eager.control.norm()
    )
