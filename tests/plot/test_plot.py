"""What `sgjax.plot` draws, read back from the axes."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm

import sgjax
from sgjax import plot

matplotlib.use("Agg")

LINE = sgjax.Box(1, 3)
PLATE = sgjax.Box([0, 1], [2, 2])
BRICK = sgjax.Box([0, 1, 2], [2, 2, 6])


def ramp(x):
    """Each axis has a slope of its own, so a transposed picture is a wrong one."""
    return x @ 10.0 ** jnp.arange(len(x))


def ramp_on(box):
    corners = np.meshgrid(*zip(box.lower, box.upper, strict=True), indexing="ij")
    return sgjax.Gridded(box, sum(10**i * x for i, x in enumerate(corners)))


def pixels(ax):
    """The centre and the value of every pixel, as the reader sees them."""
    (image,) = ax.images
    values = np.asarray(image.get_array())
    left, right, bottom, top = image.get_extent()
    assert image.origin == "lower"
    assert (*ax.get_xlim(), *ax.get_ylim()) == (left, right, bottom, top)
    rows, columns = np.indices(values.shape) + 0.5
    across = left + (right - left) * columns / values.shape[1]
    up = bottom + (top - bottom) * rows / values.shape[0]
    return across, up, values


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel(), ax.get_title()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def solution():
    left_half = sgjax.Box([0, 1], [1, 2])
    problem = sgjax.ControlProblem(sgjax.CDR(PLATE), ramp, 1e-2, actuate=left_half)
    return sgjax.solve(problem, 6)


def test_import_leaves_matplotlib_alone():
    code = "import sys, sgjax; sgjax.plot.field; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra `plot`"):
        plot.residuals([1, 0.1])


def test_curve():
    ax = plot.field(lambda x: x[0] ** 2, LINE, title="square", label="f", points=9)
    x, y = ax.lines[0].get_data()
    assert_close(x, np.linspace(1, 3, 9))
    assert_close(y, x**2)
    assert labels(ax) == ("$x$", "", "square")
    assert legend(ax) == ["f"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: (ramp, PLATE),
        lambda: (ramp_on(PLATE),),
        lambda: (sgjax.Field.from_function(PLATE, 2, ramp),),
        lambda: (lambda x: ramp(x)[None], PLATE),
    ],
    ids=["function", "gridded", "field", "one-vector"],
)
def test_image_has_x0_across_and_x1_upwards(make):
    ax = plot.field(*make())
    x0, x1, values = pixels(ax)
    assert_close(values, x0 + 10 * x1)
    assert ax.images[0].get_extent() == [0, 2, 1, 2]
    assert labels(ax) == ("$x_0$", "$x_1$", "")
    assert ax.get_aspect() == 1
    assert ax.images[0].colorbar is not None


def test_constant_piecewise_and_network():
    assert_close(pixels(plot.field(3, PLATE))[2], 3)
    patch = sgjax.Piecewise([(sgjax.Box([0, 1.5], [0.5, 2]), 1)])
    x0, x1, values = pixels(plot.field(patch, PLATE))
    assert_close(values, (x0 < 0.5) & (x1 > 1.5))
    network = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))
    x0, x1, values = pixels(plot.field(network, PLATE, points=4))
    assert_close(values[1, 3], network(jnp.array([x0[1, 3], x1[1, 3]])))


def test_zoom():
    ax = plot.field(ramp_on(PLATE), sgjax.Box([1, 1], [1.5, 1.25]))
    x0, x1, values = pixels(ax)
    assert ax.images[0].get_extent() == [1, 1.5, 1, 1.25]
    assert_close(values, x0 + 10 * x1)


@pytest.mark.parametrize(
    "at, expected, text",
    [
        (None, lambda a, b: a + 10 * b + 400, ("$x_0$", "$x_1$", "y at $x_2$ = 4")),
        (
            {0: 2},
            lambda a, b: 2 + 10 * a + 100 * b,
            ("$x_1$", "$x_2$", "y at $x_0$ = 2"),
        ),
        ({1: 1}, lambda a, b: a + 10 + 100 * b, ("$x_0$", "$x_2$", "y at $x_1$ = 1")),
    ],
)
def test_planes_of_a_3d_box(at, expected, text):
    ax = plot.field(ramp_on(BRICK), at=at, title="y")
    across, up, values = pixels(ax)
    assert_close(values, expected(across, up))
    assert labels(ax) == text


def test_line_through_a_3d_box():
    ax = plot.field(ramp_on(BRICK), at={2: 3, 0: 0.5})
    x1, values = ax.lines[0].get_data()
    assert_close(values, 0.5 + 10 * x1 + 300)
    assert labels(ax) == ("$x_1$", "", "$x_0$ = 0.5, $x_2$ = 3")


@pytest.mark.parametrize(
    "low, style, limits, cmap",
    [
        (1, {}, (1, 4), "viridis"),
        (-0.01, {}, (-0.01, 4), "viridis"),
        (-1, {}, (-4, 4), "RdBu_r"),
        (-1, {"cmap": "magma"}, (-1, 4), "magma"),
        (-1, {"vmin": -1, "vmax": 2}, (-1, 2), "viridis"),
        (1, {"vmin": -5, "vmax": 5}, (-5, 5), "RdBu_r"),
        (1, {"norm": LogNorm(1, 10)}, (1, 10), "viridis"),
    ],
)
def test_colour_scale(low, style, limits, cmap):
    values = np.array([[low] * 2] * 2 + [[4] * 2] * 2)
    (image,) = plot.field(sgjax.Gridded(PLATE, values), **style).images
    assert_close(image.get_clim(), limits)
    assert image.get_cmap().name == cmap


def test_missing_values_are_left_blank():
    (image,) = plot.field(lambda x: jnp.sqrt(x[0] - 1), PLATE).images
    assert image.get_array().mask.mean() == 0.5
    assert np.isfinite(image.get_clim()).all()


def test_slender_box_is_stretched():
    assert plot.field(3, sgjax.Box([0, 0], [100, 1])).get_aspect() == "auto"


def test_given_axes_are_used():
    figure, ax = pyplot.subplots()
    assert plot.field(3, PLATE, ax=ax, colorbar=False) is ax
    assert pyplot.get_fignums() == [figure.number]
    assert ax.images[0].colorbar is None


@pytest.mark.parametrize(
    "datum, options, error, message",
    [
        (ramp, {}, TypeError, "no box of its own"),
        (ramp, {"box": [0, 1]}, TypeError, "must be a `Box"),
        (lambda x: x, {"box": PLATE}, ValueError, "Draw a component"),
        (np.ones((5, 5)), {"box": PLATE}, ValueError, "`Gridded`"),
        (ramp_on(PLATE), {"box": sgjax.Box([0, 0], [2, 2])}, ValueError, "not defined"),
        (ramp_on(PLATE), {"box": BRICK}, ValueError, "2 axes"),
        (ramp_on(PLATE), {"at": 0.5}, TypeError, "must map axes"),
        (ramp_on(PLATE), {"at": {2: 1}}, ValueError, "names the axis 2"),
        (ramp_on(PLATE), {"at": {1: 0}}, ValueError, "outside"),
        (ramp_on(PLATE), {"at": {0: 1, 1: 1}}, ValueError, "fixes 2 of 2"),
        (ramp_on(BRICK), {"at": {}}, ValueError, "fixes 0 of 3"),
        (ramp_on(PLATE), {"points": 1}, ValueError, "`points`"),
        (ramp_on(PLATE), {"ax": [1, 2]}, TypeError, "one Matplotlib `Axes`"),
    ],
)
def test_bad_field_leaves_no_figure(datum, options, error, message):
    with pytest.raises(error, match=message):
        plot.field(datum, **options)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    "draw",
    [
        lambda a: plot.field(a, LINE),
        lambda a: plot.field(lambda x: a * x[0], LINE),
        lambda a: plot.residuals(a[None]),
    ],
)
def test_traced_values_are_refused(draw):
    with pytest.raises(TypeError, match="is traced"):
        jax.jit(draw)(1.0)


def test_solution(solution):
    axes = plot.solution(solution, target=ramp, adjoint=True)
    assert [ax.get_title() for ax in axes] == ["target", "state", "control", "adjoint"]
    data = ramp_on(PLATE), solution.state, solution.control, solution.adjoint
    for ax, datum in zip(axes, data, strict=True):
        x0, x1, values = pixels(ax)
        assert_close(values, datum.on_grid([x0[0], x1[:, 0]]).T)
    x0, _, control = pixels(axes[2])
    assert ((control == 0) == (x0 > 1)).all()
    assert axes[0].images[0].get_clim() == axes[1].images[0].get_clim()
    axes[0].figure.canvas.draw()


def test_solution_along_a_line(solution):
    _, given = pyplot.subplots(2, 1)
    state, control = plot.solution(solution, target=ramp, at={1: 1.5}, axes=given)
    assert [state, control] == list(given)
    assert legend(state) == ["state", "target"]
    x0, target = state.lines[1].get_data()
    assert_close(target, x0 + 15)
    assert control.get_title() == "control at $x_1$ = 1.5"


def test_simulation():
    simulation = sgjax.simulate(sgjax.CDR(LINE, source=2), 4)
    (ax,) = plot.solution(simulation)
    x, y = ax.lines[0].get_data()
    assert_close(y, (x - 1) * (3 - x))
    with pytest.raises(ValueError, match="no adjoint"):
        plot.solution(simulation, adjoint=True)


def test_bad_solution(solution):
    with pytest.raises(TypeError, match=r"plot\.field"):
        plot.solution(solution.state)
    with pytest.raises(TypeError, match=r"plot\.solution"):
        plot.field(solution)
    with pytest.raises(ValueError, match="2 panels: state, control"):
        plot.solution(solution, axes=pyplot.subplots(1, 3)[1])
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    with pytest.raises(ValueError, match="is a batch"):
        plot.solution(batch)
    with pytest.raises(ValueError, match="is a batch"):
        plot.field(batch.state)


def test_residuals():
    ax = plot.residuals({"slow": [1, 0.5, 0.2], "fast": jnp.array([1, 1e-3])})
    assert_close(ax.lines[0].get_xydata(), [[0, 1], [1, 0.5], [2, 0.2]])
    assert_close(ax.lines[1].get_xydata(), [[0, 1], [1, 1e-3]])
    assert ax.get_yscale() == "log"
    assert labels(ax) == ("iteration", "relative residual", "")
    assert legend(ax) == ["slow", "fast"]
    assert (ax.get_xticks() % 1 == 0).all()
    assert plot.residuals([1, 0.1]).get_legend() is None


@pytest.mark.parametrize("shared", [False, True])
def test_spectrum(shared):
    figure, (ax, _) = pyplot.subplots(1, 2, sharex=shared, sharey=shared)
    plot.spectrum({"a": np.array([2 + 3j, 2 - 3j]), "b": [0.5]}, ax=ax, title="P")
    assert_close(ax.collections[0].get_offsets(), [[2, 3], [2, -3]])
    assert_close(ax.collections[1].get_offsets(), [[0.5, 0]])
    assert_close(ax.lines[0].get_xydata(), [[1, 0]])
    assert labels(ax) == ("Re λ", "Im λ", "P")
    assert legend(ax) == ["a", "b"]
    figure.canvas.draw()


@pytest.mark.parametrize("draw", [plot.residuals, plot.spectrum])
@pytest.mark.parametrize("series", [1.0, np.ones((2, 2)), {}, {"a": "b"}])
def test_bad_series(draw, series):
    with pytest.raises(ValueError, match="one-dimensional array"):
        draw(series)
