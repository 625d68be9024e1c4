"""The one place that imports Matplotlib, and only once there is something to draw."""

from typing import TYPE_CHECKING

from .._checks import is_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A panel's width and height in inches, labels included.
GRAPH = (4.6, 3.2)


def new_axes(count: int = 1, size: tuple[float, float] = GRAPH) -> list["Axes"]:
    """A new figure's row of panels."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`sgjax.plot` needs Matplotlib, which is the extra `plot`: "
            "pip install matplotlib"
        ) from error
    figure = pyplot.figure(figsize=(count * size[0], size[1]), layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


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
