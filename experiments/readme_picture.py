"""Draws docs/images/overview.png: python -m experiments.readme_picture"""

import io
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array, Float
from PIL import Image

import sgjax

OUTPUT = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
LIMIT = 60


def swirl(x: Float[Array, "2"]) -> Float[Array, ""]:
    """A warm spiral arm and a cold one, which fade towards the walls."""
    turn = 7 * jnp.sqrt(x @ x + 0.02)
    arms = x[0] * jnp.cos(turn) + x[1] * jnp.sin(turn)
    return 2.2 * arms * jnp.exp(-((x @ x / 0.55) ** 2))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    box = sgjax.Box([-1, -1], [1, 1])
    problem = sgjax.ControlProblem(
        sgjax.CDR(box), swirl, rho=5e-6, bounds=(-LIMIT, LIMIT), sparsity=6e-4
    )
    solution = sgjax.solve(problem, degree=64)
    print(solution)

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
    panels = [
        ("target", swirl, 1),
        ("optimal state", solution.state, 1),
        ("bounded, sparse control", solution.control, 1.15 * LIMIT),
    ]
    for ax, (title, datum, reach) in zip(axes, panels, strict=True):
        scale = {"vmin": -reach, "vmax": reach}
        sgjax.plot.field(datum, box, ax=ax, colorbar=False, points=512, **scale)
        ax.set_title(title, color="0.2", fontsize=13)
        ax.set_axis_off()

    # One colour map fits a palette, which makes the file several times smaller.
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=160)
    picture = Image.open(buffer).convert("RGB").quantize(256)
    OUTPUT.parent.mkdir(exist_ok=True)
    picture.save(OUTPUT, optimize=True)


if __name__ == "__main__":
    main()
