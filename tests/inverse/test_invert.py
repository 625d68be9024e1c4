import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot

import sgjax
from sgjax._inverse import matern

LINE = sgjax.Box(0, 1)
SQUARE = sgjax.Box([0, 0], [1, 1])
NUMBER = sgjax.NormalPrior(0, 3)
KRIGING = {"length": 0.8, "nu": 2.5, "mean": 2}


def root_of(prior, points):
    """The matrix that takes a prior's noise to its values."""
    slopes = jax.jacrev(lambda noise: prior(noise)(points))(jnp.zeros(prior.shape))
    return np.asarray(slopes).reshape(len(points), -1)


@pytest.fixture(scope="module", params=[4, 13], ids=["few", "many"])
def kriging(request):
    """Values on a symmetric grid, so that eigenvalues repeat. One is missing."""
    prior = sgjax.MaternPrior(SQUARE, 16, **KRIGING)
    axis = np.linspace(0.1, 0.9, request.param)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    points = np.vstack([[0.5, 0.5], points])
    noise = np.random.default_rng(0).normal(size=len(points))
    data = np.asarray(prior.sample(jax.random.key(0))(points)) + 0.05 * noise
    data[0] = np.nan
    posterior = sgjax.invert(lambda m: m(points), data, noise=0.05, prior=prior)
    return points[1:], data[1:], posterior


def test_a_linear_model_matches_the_dense_formulas(kriging):
    points, data, posterior = kriging
    prior = sgjax.MaternPrior(SQUARE, posterior.mean.degree, **KRIGING)
    probes = np.array([[0, 0], [0.3, 0.55], [1, 0.4]])
    seen, wanted = np.split(root_of(prior, np.vstack([points, probes])), [len(points)])
    gain = wanted @ seen.T @ np.linalg.inv(seen @ seen.T + 0.05**2 * np.eye(len(seen)))
    deviation = np.sqrt(np.diag(wanted @ wanted.T - gain @ seen @ wanted.T))
    assert posterior.success and posterior.result == sgjax.Status.successful
    np.testing.assert_allclose(posterior.mean(probes), 2 + gain @ (data - 2), 1e-6)
    np.testing.assert_allclose(posterior.deviation(probes), deviation, 1e-3)
    exact = np.linalg.svd(seen / 0.05, compute_uv=False) ** 2
    np.testing.assert_allclose(posterior.eigenvalues[:12], exact[:12], 1e-4)

    keys = jax.random.split(jax.random.key(1), 2000)
    draws = jax.jit(jax.vmap(lambda key: posterior.sample(key)(probes)))(keys)
    np.testing.assert_allclose(draws.std(axis=0), deviation, 0.06)
    assert (abs(draws.mean(axis=0) - posterior.mean(probes)) < 0.1 * deviation).all()


@pytest.mark.parametrize("kriging", [4], indirect=True)
def test_a_posterior_is_drawn_and_saved(kriging):
    posterior = pickle.loads(pickle.dumps(kriging[-1]))
    axes = sgjax.plot.posterior(posterior, samples=2, points=5)
    assert [ax.get_title().split()[0] for ax in axes[:2]] == ["mean", "deviation"]
    pixel = np.array([0.1, 0.3])
    assert np.isclose(axes[1].images[0].get_array()[1, 0], posterior.deviation(pixel))
    band = sgjax.plot.posterior(posterior, at={0: 0.5}, points=25)
    assert len(axes) == 5 and len(band[0].lines) == 4
    pyplot.close("all")
    with pytest.raises(ValueError, match="outside the box"):
        posterior.deviation([2, 0])


def test_a_pytree_of_priors_and_of_data_matches_a_dense_optimiser():
    prior = {"field": sgjax.MaternPrior(LINE, 48, length=0.5), "gain": NUMBER}
    x = np.linspace(0, 1, 6)
    data = {"a": np.exp(np.sin(3 * x)) + 0.7, "b": 1.5}
    noise = {"a": 0.05 * (1 + x), "b": 0.2}

    def forward(p):
        return {"a": jnp.exp(p["field"](x)) + p["gain"], "b": p["gain"] ** 2 + 1}

    @jax.jit
    def residuals(z):
        found = forward({"field": prior["field"](z[:-1]), "gain": NUMBER(z[-1])})
        return jnp.hstack([*((found[k] - data[k]) / noise[k] for k in "ab"), z])

    posterior = sgjax.invert(forward, data, noise=noise, prior=prior)
    start = np.zeros(prior["field"].shape[0] + 1)
    dense = scipy.optimize.least_squares(residuals, start, xtol=1e-12, ftol=1e-14)
    spread = 3 * np.linalg.inv(dense.jac.T @ dense.jac)[-1, -1] ** 0.5
    assert np.isclose(posterior.objective, dense.cost, 1e-6)
    assert np.isclose(posterior.mean["gain"], 3 * dense.x[-1], 1e-4)
    assert np.isclose(posterior["gain"].deviation(), spread, 1e-3)
    assert posterior.deviation(x)["field"].shape == (6,)
    with pytest.raises(TypeError, match="several parameters"):
        sgjax.plot.posterior(posterior)
    again = sgjax.invert(forward, data, noise=noise, prior=prior, initial=posterior)
    assert again.stats.newton_steps == 0


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, g: (y * g,))


def forward_only(x):
    square = lambda state: (state[0] + 1, state[1] ** 2)
    return jax.lax.while_loop(lambda s: s[0] < 2, square, (0, jnp.exp(x / 4)))[1]


@pytest.mark.parametrize(
    "forward",
    [
        reverse_only,
        forward_only,
        lambda x: jnp.where(x > 4, jnp.nan, jnp.exp(x)),
        lambda x: jnp.exp(eqx.error_if(x, x > 4, "too far")),
    ],
)
def test_any_function_serves_even_if_a_trial_step_fails(forward):
    posterior = sgjax.invert(forward, 20.0, noise=0.01, prior=NUMBER)
    assert np.isclose(posterior.mean, np.log(20))
    assert np.isclose(posterior.deviation(), 0.01 / 20, 1e-3)


def test_forward_is_read_as_it_is_now():
    gain = 2.0
    forward = lambda x: gain * x
    assert np.isclose(sgjax.invert(forward, 4, noise=1e-4, prior=NUMBER).mean, 2)
    gain = 4.0
    assert np.isclose(sgjax.invert(forward, 4, noise=1e-4, prior=NUMBER).mean, 1)


def test_rounding_in_the_model_is_no_failure_unless_tol_is_given():
    def forward(x):
        y = jnp.exp(x) * jnp.ones(2)
        return y + jax.lax.stop_gradient(jnp.round(y, 2) - y)

    arguments = {"data": [19.903, 20.103], "noise": 0.1, "prior": NUMBER}
    assert np.isclose(sgjax.invert(forward, **arguments).mean, np.log(20.003), 1e-4)
    assert not sgjax.invert(forward, **arguments, tol=1e-3, throw=False).success


def test_float32():
    with jax.enable_x64(False):
        posterior = sgjax.invert(jnp.exp, 20.0, noise=0.1, prior=NUMBER)
        assert posterior.mean.dtype == posterior.deviation().dtype == np.float32
        assert np.isclose(posterior.mean, np.log(20), 1e-4)


def test_a_search_that_does_not_converge_says_so(capsys):
    options = {"noise": 0.01, "prior": NUMBER, "max_newton_steps": 1}
    with pytest.raises(sgjax.ConvergenceError, match="max_newton_steps") as error:
        sgjax.invert(jnp.exp, 20.0, **options)
    assert not error.value.solution.success
    posterior = sgjax.invert(jnp.exp, 20.0, **options, throw=False, progress=True)
    assert posterior.result == sgjax.Status.newton_max_steps_reached
    assert "step 1, objective" in capsys.readouterr().err
    walled = lambda x: jnp.where(x > 1, jnp.nan, x)
    with pytest.raises(sgjax.ConvergenceError, match="`forward` is smooth"):
        sgjax.invert(walled, 2.0, noise=0.01, prior=NUMBER)


@pytest.mark.parametrize(
    ("noise", "level", "message"),
    [(0.3, 0, "too narrow"), (5, 0, "wider than"), (1, 50, "very unlikely")],
)
def test_a_misfit_far_from_the_noise_warns(noise, level, message):
    data = level + np.random.default_rng(0).normal(size=40)
    with pytest.warns(UserWarning, match=message):
        sgjax.invert(lambda x: x * jnp.ones(40), data, noise=noise, prior=NUMBER)


def test_too_low_a_rank_is_refused():
    prior = sgjax.NormalPrior(np.zeros(6))
    with pytest.raises(ValueError, match="max_rank"):
        sgjax.invert(lambda x: x, np.ones(6), noise=1, prior=prior, max_rank=3)


def test_every_one_of_many_readings_counts():
    data = np.random.default_rng(0).normal(size=1200)
    prior = sgjax.NormalPrior(np.zeros(1200))
    found = sgjax.invert(lambda z: z, data, noise=0.01, prior=prior, progress=False)
    np.testing.assert_allclose(found.deviation(), 10001**-0.5)


T = np.linspace(0, 1, 20)
LINE_DATA = 2 + 3 * T + 0.01 * np.random.default_rng(0).normal(size=20)


def fitted(matrix, deviation):
    prior = sgjax.NormalPrior(np.zeros(matrix.shape[1]), deviation)
    model = lambda p: jnp.asarray(matrix) @ p
    return sgjax.invert(model, LINE_DATA, noise=0.01, prior=prior)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("vague", [1e6, 1e13])
def test_a_vague_prior_gives_least_squares(x64, vague):
    # More unknowns than readings: a line, and 28 small disturbances.
    small = 0.003 * np.random.default_rng(1).normal(size=(20, 28))
    line = np.vander(T, 2, increasing=True)
    weights = np.linalg.inv(small @ small.T + 0.01**2 * np.eye(20))
    covariance = np.linalg.inv(line.T @ weights @ line)
    mean, spread = covariance @ line.T @ weights @ LINE_DATA, np.diag(covariance) ** 0.5
    with jax.enable_x64(x64):
        found = fitted(np.hstack([line, small]), np.r_[vague, vague, np.ones(28)])
        draws = jax.vmap(found.sample)(jax.random.split(jax.random.key(0), 1000))
        np.testing.assert_allclose(found.deviation()[:2], spread, 1e-4)
        np.testing.assert_allclose(found.mean[:2], mean, 1e-5)
        np.testing.assert_allclose(np.std(np.asarray(draws)[:, :2], 0), spread, 0.08)


def test_what_rounding_would_decide_is_refused():
    alike = np.stack([T, 3 * T, T**0], axis=1)
    np.testing.assert_allclose(
        fitted(alike, 1e6).deviation()[:2], 1e6 * np.sqrt([0.9, 0.1])
    )
    with jax.enable_x64(False), pytest.raises(ValueError, match="too vague"):
        fitted(alike.astype(np.float32), 1e6)


@pytest.mark.filterwarnings("ignore:The misfit")
@pytest.mark.parametrize("idle", [0, 200])
def test_the_error_bars_are_those_at_the_mean(idle):
    # The model is linear along the one step, but its Jacobian changes.
    t = np.linspace(0, 3, 200)
    decay = lambda p: p[0] * jnp.exp(-p[1] * t)
    spread = np.r_[100, 0.5, np.ones(idle)]
    prior = sgjax.NormalPrior(np.eye(2 + idle)[1], spread)
    found = sgjax.invert(decay, 2 * np.exp(-t), noise=0.05, prior=prior)
    slopes = np.stack([np.exp(-t), -2 * t * np.exp(-t)], axis=1) / 0.05
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(spread[:2] ** -2))
    np.testing.assert_allclose(found.deviation()[:2], np.diag(covariance) ** 0.5, 1e-3)


def test_a_search_leaves_a_saddle_at_the_priors_mean():
    found = sgjax.invert(jnp.square, 4.0, noise=0.01, prior=NUMBER)
    assert np.isclose(abs(found.mean), 2) and np.isclose(found.deviation(), 0.01 / 4)


def kernel(a, b):
    r = 3**0.5 * abs(a[:, None] - b) / 0.4
    return (1 + r) * np.exp(-r)


def kriged(x, noise, degree=16, forward=None, **options):
    covariance = kernel(x, x) + noise**2 * np.eye(len(x))
    data = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(x))
    prior = sgjax.MaternPrior(LINE, degree, length=0.4)
    forward = forward or (lambda f: f(x))
    posterior = sgjax.invert(forward, data, noise=noise, prior=prior, **options)
    return posterior, data, covariance


@pytest.mark.parametrize(
    ("x", "noise", "degree"),
    [
        (np.linspace(0.03, 0.97, 15), 0.01, 16),
        (np.linspace(0.4, 0.5, 15), 0.005, sgjax.Elements(8, count=3)),
    ],
    ids=["spread", "clustered"],
)
def test_a_prior_of_modest_degree_gives_kriging_with_its_covariance(x, noise, degree):
    posterior, data, covariance = kriged(x, noise, degree)
    probes = np.r_[x, (x[1:] + x[:-1]) / 2, 0, 1]
    gain = np.linalg.solve(covariance, kernel(x, probes))
    deviation = np.sqrt(1 - (gain * kernel(x, probes)).sum(axis=0))
    np.testing.assert_allclose(posterior.deviation(probes), deviation, 0.04)
    assert (abs(posterior.mean(probes) - data @ gain) < 0.1 * deviation).all()
    assert kriged(x, noise, degree, initial=posterior)[0].stats.newton_steps == 0


def test_a_degree_that_cannot_be_raised_is_refused(monkeypatch):
    x = np.linspace(0.03, 0.97, 15)
    fixed = lambda f: sgjax.Field(LINE, f.coefficients.reshape(17))(x)
    with pytest.raises(ValueError, match="take a field of any degree"):
        kriged(x, 0.01, forward=fixed)
    monkeypatch.setattr(matern, "_LONGEST", 20)
    with pytest.raises(ValueError, match="would be too narrow"):
        kriged(x, 0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [1, 2]}, "`data` has shape"),
        ({"data": np.nan}, "at least one reading"),
        ({"noise": 0}, "`noise` must be positive"),
        ({"noise": np.ones(3)}, "`noise` has shape"),
        ({"prior": 1.0}, "`prior` must be"),
        ({"initial": 1.0}, "`initial` must be"),
        ({"forward": jnp.log}, "where the search starts"),
        ({"forward": jnp.sqrt}, "derivative that is NaN"),
        ({"forward": lambda x: (x, x)}, "`data` must be arranged"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"forward": jnp.exp, "data": 1, "noise": 1, "prior": NUMBER} | change
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        sgjax.invert(**arguments)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda d: sgjax.invert(jnp.exp, d, noise=1, prior=NUMBER))(1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The misfit")
def test_intervals_for_a_conductivity_cover_the_truth():
    prior = sgjax.MaternPrior(LINE, 16, length=0.4, deviation=0.5)
    wells, probes = np.linspace(0.05, 0.95, 12), np.linspace(0, 1, 11)

    def heads(m, degree=16):
        pde = sgjax.CDR(
            LINE,
            alpha=lambda x: jnp.exp(m(x)),
            boundary={"right": sgjax.Neumann(1)},
        )
        return sgjax.simulate(pde, degree, solver=sgjax.Direct()).state(wells)

    measure, random, hits = (
        jax.jit(lambda m: heads(m, 48)),
        np.random.default_rng(0),
        [],
    )
    for seed in range(30):
        truth = prior.sample(jax.random.key(seed))
        data = measure(truth) + 0.01 * random.normal(size=12)
        posterior = sgjax.invert(heads, data, noise=0.01, prior=prior)
        error = abs(posterior.mean(probes) - truth(probes))
        hits.append(error < 1.96 * posterior.deviation(probes))
    assert 0.9 < np.mean(hits) < 0.99
