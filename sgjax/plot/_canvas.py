"""The one place that imports Matplotlib, and only once there is something to draw."""

from typing import TYPE_CHECKING

from .._runtime.checks import is_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A panel's width and height in inches, labels included.
GRAPH = (4.6, 3.2)


def new_axes(count: int = 1, size: tuple[float, float] = GRAPH) -> list["Axes"]:
    """A new figure's row of panels."""
    return new_grid([count], size)


def new_grid(counts: list[int], size: tuple[float, float]) -> list["Axes"]:
    """Rows of panels, one after another. A lone panel is as wide as its row."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`sgjax.plot` needs Matplotlib, which is the extra `plot`: "
            "pip install matplotlib"
        ) from error
    inches = max(counts) * size[0], len(counts) * size[1]
    figure = pyplot.figure(figsize=inches, layout="constrained")
    grid = figure.add_gridspec(len(counts), max(counts))
    return [
        figure.add_subplot(grid[row, slice(None) if count == 1 else k])
        for row, count in enumerate(counts)
        for k in range(count)
    ]


def one_axes(ax: "Axes | None", size: tuple[float, float] = GRAPH) -> "Axes":
    if ax is None:
        return new_axes(1, size)[0]
    if not hasattr(ax, "imshow"):
        raise TypeError(f"`ax` must be one Matplotlib `Axes`, but is {ax!r}.")
    return ax


def require_known(value: object, name: str) -> None:
    if not is_known(value):
        raise TypeError(
            f"`{name}` is traced, so it has no values to draw; plot outside `jit`, "
            "`vmap` and `grad`."
        )
