"""Where a problem lives: the image of a unit cube, cut into cells.

Points of the cube are called ξ. Its first two axes are cut in three, and the middle
cell is the block, which may hold another material or a control. Holes are whole cells
too. Nothing is cut along a third axis, which keeps 3D small.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgjax

from .features import AXIS, Structure
from .units import Units

FACES = ["left", "right", "bottom", "top", "back", "front"]
# An integral carries the factor times the radius to the power.
RADIAL = {"tube": (2 * np.pi, 1), "cylinder": (2 * np.pi, 1), "ball": (4 * np.pi, 2)}

Cell = np.ndarray  # Its lower and its upper corner in the cube, of shape (2, d).


class Wall(NamedTuple):
    """One side of the hole, with the cell of the domain that lies against it."""

    axis: int
    outward: int  # The sign of the domain's outward normal along that axis.
    neighbour: Cell

    @property
    def position(self) -> float:
        return self.neighbour[int(self.outward > 0), self.axis]


class Rule(NamedTuple):
    """A tensor grid in time and the cube, and its physical weights."""

    axes: list[np.ndarray]
    weights: np.ndarray

    def integral(self, values: np.ndarray | float) -> float:
        """Values that have no weight may be NaN."""
        return float(np.where(self.weights == 0, 0, self.weights * values).sum())

    def within(self, cell: Cell) -> "Rule":
        return Rule(self.axes, self.weights * inside(cell, self.axes[1:]))


def gauss(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights between each two edges."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def inside(cell: Cell, axes: list[np.ndarray]) -> np.ndarray:
    """Which points of a grid in space lie in a closed cell."""
    masks = [(low <= x) & (x <= high) for low, high, x in zip(*cell, axes, strict=True)]
    return functools.reduce(np.multiply.outer, masks)


class Shape(NamedTuple):
    """A map of the cube whose inverse has a closed form. It is a pytree of numbers."""

    origin: np.ndarray
    sides: np.ndarray
    bend: float
    taper: float
    arch: float

    def position(self, xi) -> list:
        """The physical coordinates of ξ, in NumPy or in JAX."""
        bent = [xi[0] + self.bend * xi[0] ** 2, *xi[1:]]
        if len(xi) > 1:
            bent[1] = xi[1] * (1 + self.taper * xi[0]) + self.arch * xi[0] ** 2
        return [self.origin[k] + self.sides[k] * z for k, z in enumerate(bent)]

    def locate(self, x) -> list:
        """The inverse of `position`, in JAX."""
        xi = list((x - self.origin) / self.sides)
        xi[0] = 2 * xi[0] / (1 + jnp.sqrt(1 + 4 * self.bend * xi[0]))
        if len(xi) > 1:
            xi[1] = (xi[1] - self.arch * xi[0] ** 2) / (1 + self.taper * xi[0])
        return xi


@jax.jit
def _image(shape: Shape, xi):
    return jnp.stack(shape.position(list(xi)))


class Domain:
    """The shape, the cells and the faces of one problem."""

    def __init__(self, structure: Structure, units: Units, rng: np.random.Generator):
        self.structure = structure
        self.units = units
        self.dim = int(structure.dimension[0])
        self.has_axis = structure.geometry in AXIS.split()
        self.is_mapped = structure.geometry == "mapped"
        self.factor, self.power = RADIAL.get(structure.geometry, (1, 0))
        # A law of the state may jump too, where the space can follow that.
        is_cut_law = structure.material == "law" and structure.space != "polynomial"
        self.has_jumps = structure.material in ("pieces", "pixels") or is_cut_law
        self.last_cut = min(self.dim - 1, 1)
        self.periodic = self.last_cut if structure.faces == "periodic" else None

        origin = np.full(self.dim, units.origin)
        if self.power:
            origin[0] = 0 if self.has_axis else units.length / 2
        sides = units.length * rng.uniform(0.7, 1.4, self.dim)
        bend, taper, arch = rng.uniform(0.05, 0.15, 3) * self.is_mapped
        # The two periodic faces must be copies of each other, and scaled alike.
        bend *= self.periodic != 0
        taper *= self.periodic != 1
        self.shape = Shape(origin, sides, bend, taper, arch)
        self.position = self.shape.position

        cuts = rng.uniform([0.22, 0.6], [0.38, 0.72], (2, 2))
        if structure.material == "pixels":
            cuts[:] = 1 / 3, 2 / 3
        self.block = self.cell(*cuts)
        self.strip = self.cell((0, 1), (0, cuts[1, 0]))  # It holds a part of a face.
        self.hole = self._hole(cuts)
        self.switch = rng.uniform(0.3, 0.7)  # Where two elements meet in time.

    def cell(self, *spans) -> Cell:
        """The cell with these spans along the first axes, and all of the rest."""
        return np.array([*spans, *[(0, 1)] * 3][: self.dim], float).T

    def _hole(self, cuts: np.ndarray) -> Cell | None:
        across, up = cuts
        match self.structure.holes.partition("-")[0]:
            case "inner":
                return self.cell((across[1], (across[1] + 1) / 2), up)
            case "corner":
                return self.cell((across[1], 1), (up[1], 1))
            case "slab":
                return self.cell((0, 1), (up[1], 1))
        return None

    def edges(self, axis: int) -> np.ndarray:
        """The ends of the cells along an axis."""
        cells = [self.block] if self.hole is None else [self.block, self.hole]
        return np.unique([0, 1, *np.ravel([cell[:, axis] for cell in cells])])

    def walls(self) -> list[Wall]:
        """The hole's sides, but for those that lie on a face."""
        if self.hole is None:
            return []
        found = []
        for axis in range(self.last_cut + 1):
            edges = self.edges(axis)
            low, high = np.searchsorted(edges, self.hole[:, axis])
            spans = {}
            if low > 0:
                spans[1] = edges[low - 1 : low + 1]
            if high < len(edges) - 1:
                spans[-1] = edges[high : high + 2]
            elif axis == self.periodic:
                spans[-1] = edges[:2]
            for outward, span in spans.items():
                neighbour = self.hole.copy()
                neighbour[:, axis] = span
                found.append(Wall(axis, outward, neighbour))
        return found

    @property
    def faces(self) -> list[str]:
        """Those that take a condition: neither periodic nor the axis."""
        names = FACES[self.has_axis : 2 * self.dim]
        return [name for name in names if FACES.index(name) // 2 != self.periodic]

    @property
    def open_face(self) -> str:
        """The face to control or to observe. A hole may cover part of it."""
        is_covered = self.dim == 1 and self.structure.holes.startswith("corner")
        return "left" if is_covered else "right"

    def jacobian(self, xi) -> np.ndarray:
        """∂x/∂ξ, by a complex step, on the last two axes."""
        columns = []
        for axis in range(self.dim):
            stepped = [z + 1e-30j * (k == axis) for k, z in enumerate(xi)]
            columns.append(1e30 * np.stack(self.position(stepped), -1).imag)
        return np.stack(columns, -1)

    def normal(self, xi, axis: int) -> np.ndarray:
        """The unit normal to a surface of constant ξ, towards greater ξ."""
        normal = np.linalg.inv(self.jacobian(xi))[..., axis, :]
        return normal / np.linalg.norm(normal, axis=-1, keepdims=True)

    def in_box(self, axis: int, xi):
        """The coordinate of sgjax's box, which is the cube itself under a map."""
        if self.is_mapped:
            return xi
        return self.shape.origin[axis] + self.shape.sides[axis] * xi

    def box(self, cell: Cell) -> sgjax.Box:
        spans = [self.in_box(axis, span) for axis, span in enumerate(cell.T)]
        return sgjax.Box(*np.transpose(spans))

    def geometry(self, growth=1.0):
        """What `CDR` takes. A map's image may be grown about its origin."""
        if self.is_mapped:
            grown = self.shape._replace(sides=growth * self.shape.sides)
            return sgjax.Mapped(jax.tree_util.Partial(_image, grown))
        if self.power == 2:
            return sgjax.Spherical()
        return sgjax.Axisymmetric() if self.power else None

    def rule(self, face: str | None = None, at_end: bool = False) -> Rule:
        """Quadrature over the domain or a face, and over the duration or at its end."""
        plane = None if face is None else divmod(FACES.index(face), 2)
        rule = self._rule(plane, at_end)
        if self.hole is None:
            return rule
        return Rule(rule.axes, rule.weights * ~inside(self.hole, rule.axes[1:]))

    def wall_rule(self, wall: Wall) -> Rule:
        return self._rule((wall.axis, wall.position), False).within(wall.neighbour)

    def _rule(self, plane: tuple[int, float] | None, at_end: bool) -> Rule:
        """It is over the whole cube, or over a plane where one coordinate is fixed."""
        rules = [gauss(self.edges(axis), 3) for axis in range(self.dim)]
        for axis in range(self.last_cut + 1):
            # The cells are parted wherever a split or a graded space parts them.
            edges = self.edges(axis)
            parts = [0, 0.2, 0.5, 0.8] if axis == 0 else [0]
            finer = edges[:-1, None] + np.outer(np.diff(edges), parts)
            rules[axis] = gauss(np.append(finer, 1), 6)
        if plane is not None:
            rules[plane[0]] = np.array([plane[1]], float), np.ones(1)
        axes = [nodes for nodes, _ in rules]
        xi = np.meshgrid(*axes, indexing="ij")
        jacobian = self.jacobian(xi)
        weights = functools.reduce(np.multiply.outer, [part for _, part in rules])
        weights = weights * np.linalg.det(jacobian)
        weights *= self.factor * self.position(xi)[0] ** self.power
        if plane is not None:
            weights *= np.linalg.norm(
                np.linalg.inv(jacobian)[..., plane[0], :], axis=-1
            )

        if at_end or self.structure.time == "steady":
            return Rule([np.ones(1), *axes], weights[None])
        times, spans = gauss(np.array([0, self.switch, 1]), 3)
        return Rule(
            [times, *axes], np.multiply.outer(self.units.duration * spans, weights)
        )
