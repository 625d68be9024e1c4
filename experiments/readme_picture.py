"""Draws docs/images/overview.png: python -m experiments.readme_picture"""

import io
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import sgjax
from sgjax import CDR, Box, ControlProblem, Dirichlet, Elements, Neumann, Piecewise

OUTPUT = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
SQUARE = Box([0, 0], [1, 1])
INSULATED = dict.fromkeys(["left", "right", "bottom", "top"], Neumann())


def materials(ax):
    metal = [Box([0, 0.42], [0.7, 0.52]), Box([0.6, 0.15], [0.7, 0.85])]
    alpha = Piecewise([(box, 300) for box in metal], 1)
    faces = INSULATED | {"left": sgjax.Robin(300, 300), "right": Dirichlet(0)}
    pde = CDR(
        SQUARE,
        alpha=alpha,
        gamma=25,
        boundary=faces,
        holes=[(Box([0.2, 0.65], [0.42, 0.85]), Neumann())],
    )
    show(ax, sgjax.simulate(pde, Elements(8)).state, "Materials and holes")


def shapes(ax):
    def bend(x):
        radius = 0.45 + x[0] * (0.5 + 0.1 * jnp.cos(5 * x[1]))
        return radius * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])

    faces = dict.fromkeys(["bottom", "top"], sgjax.Periodic()) | {
        "left": Dirichlet(1),
        "right": sgjax.Robin(4),
    }
    ring = CDR(Box([0, 0], [1, 2 * np.pi]), boundary=faces, geometry=sgjax.Mapped(bend))
    show(ax, sgjax.simulate(ring, (12, 48)).state, "Mapped shapes")


def controls(ax):
    def swirl(x):
        turn = 7 * jnp.sqrt(x @ x + 0.02)
        arms = x[0] * jnp.cos(turn) + x[1] * jnp.sin(turn)
        return 2.2 * arms * jnp.exp(-((x @ x / 0.55) ** 2))

    pde = CDR(Box([-1, -1], [1, 1]))
    problem = ControlProblem(pde, swirl, 5e-6, bounds=(-60, 60), sparsity=6e-4)
    control = sgjax.solve(problem, 64).control
    show(ax, control, "Bounded, sparse control", cmap="RdBu_r", vmin=-70, vmax=70)


def time(ax):
    """A rod, heated at either end so that it follows a beat; time runs across."""
    rod = sgjax.Evolution(CDR(Box(0, 1), alpha=0.25, gamma=1, boundary=Neumann()), 3)
    beat = sgjax.InTime(lambda t, x: 1 + (2 * x[0] - 1) * jnp.sin(4 * t))
    heaters = sgjax.Actuators([sgjax.Faces("left"), sgjax.Faces("right")])
    problem = ControlProblem(rod, beat, 3e-2, actuate=heaters, bounds=(0, 2))
    state = sgjax.solve(problem, 16, time=Elements(4, count=20)).state
    values = state(np.linspace(0, 3, 400), np.linspace(0, 1, 400))
    ax.imshow(values.T, origin="lower", cmap="inferno")
    ax.set_title("Heaters over time", color="0.2", fontsize=13)


def show(ax, field, title, **style):
    style = {"cmap": "inferno"} | style
    sgjax.plot.field(field, ax=ax, colorbar=False, points=400, **style)
    ax.set_title(title, color="0.2", fontsize=13)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", sgjax.ResolutionWarning)
    figure, axes = plt.subplots(1, 4, figsize=(10.4, 3), layout="constrained")
    for ax, draw in zip(axes, [materials, shapes, controls, time], strict=True):
        draw(ax)
        ax.set(adjustable="datalim", box_aspect=1)
        ax.set_axis_off()

    # Two colour maps fit a palette, which makes the file several times smaller.
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=120)
    picture = Image.open(buffer).convert("RGB").quantize(256)
    OUTPUT.parent.mkdir(exist_ok=True)
    picture.save(OUTPUT, optimize=True)


if __name__ == "__main__":
    main()
