"""What a user of the second release could store, built through its interface alone.

With commit c096fae installed, `write()` fills the folder `format2`. No later commit may
rewrite it. The pickles name this module's functions, so those keep their names too.
"""

import json
import pathlib
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sgjax
from sgjax import CDR, Box, ControlProblem, Dirichlet, Elements, InTime, Neumann, Robin

from .objects import interface

FOLDER = pathlib.Path(__file__).parent / "format2"
# These lie in every domain below, mapped or not, and off every hole and cut.
POINTS = {1: np.array([[0.13], [0.47], [0.93]]), 2: np.array([[0.1, 0.5], [0.9, 0.1]])}
TIMES = np.array([0.3, 1.2, 2.0])
DATASETS = ["holed", "mapped", "march", "planned"]

# That release's manual left these members out, as hooks between its own modules.
HOOKS = re.compile(
    "value_at|value_shape|values_on|covers|jumps|has_axis|knots|frozen|parts"
    "|(element_)?node_counts|is_batch|own_layout|at_reference|stored_in"
    "|on_axes|solved|axes|is_cut|with_intervals|positions|polynomials|sizes"
    "|variables|truncations|remember_fluxes|on_one|residual_floor"
    "|domain|on_box|compared|located|interior|floats|regular|modal_inverse"
    "|at_instant|lasts|averaged|time_axis|template|of|shifted|without_flow"
    "|integral_over|norm_over|pde_system"
)


def stretch(x):
    return x + 0.25 * x**2


def wave(x):
    return 1 + jnp.sin(3 * x[0])


def floor(x):
    return 0.5 * x[0] - 1


def ceiling(x):
    """`relu` brings a custom derivative rule into the stored program."""
    return 2 + 4 * jax.nn.relu(x[0] - 0.5)


def warming(t, x):
    return 1 + t * (1 + x[0])


def problems():
    """The problems, by name."""
    rod = Box(0, 1)
    layers = sgjax.Piecewise([(Box(0, 0.3), 3)], 1)
    ends = {"left": Neumann(), "right": Robin(2, 1)}
    holes = [
        (Box([0.2, 0.3], [0.4, 0.7]), Dirichlet(2)),
        (Box([0.6, 0.3], [0.8, 0.7]), Robin(3, 1)),
    ]
    plate = CDR(Box([0, 0], [1, 1]), source=wave, holes=holes, boundary=ends)
    cylinder = CDR(
        Box(0.1, 1), alpha=2, geometry=sgjax.Axisymmetric(), source=1, boundary=ends
    )
    stretched = CDR(rod, geometry=sgjax.Mapped(stretch), boundary=ends)
    pierced = CDR(
        rod,
        alpha=layers,
        source=InTime(warming),
        holes=[(Box(0.6, 0.8), Robin(3, 1))],
        boundary={"left": Dirichlet(1), "right": Neumann(InTime(warming))},
    )
    heated = sgjax.Evolution(CDR(rod, boundary=ends), 2, wave, capacity=2)
    heaters = sgjax.Actuators([Box(0.3, 0.6), sgjax.Faces("right")])
    return {
        "plate": plate,
        "cylinder": ControlProblem(
            cylinder, wave, 1e-2, actuate=sgjax.Faces("left", "right")
        ),
        "stretched": ControlProblem(stretched, wave, 1e-3, bounds=(floor, ceiling)),
        "limited": ControlProblem(
            CDR(rod), 1, 1e-4, actuate=sgjax.Actuators([wave]), state_bounds=(None, 0.5)
        ),
        "pierced": sgjax.Evolution(pierced, 2, 1, capacity=layers),
        "heated": ControlProblem(
            heated, InTime(warming), 1e-2, actuate=heaters, bounds=(0, [9, 4])
        ),
        "ending": ControlProblem(
            heated, wave, 1e-2, bounds=(floor, InTime(warming)), terminal=(2, 1)
        ),
    }


def build():
    """The objects, by name."""
    stated = problems()
    direct = {"solver": sgjax.Direct()}
    steps = Elements(2, breaks=[0.5])
    march = sgjax.simulate(stated["pierced"], Elements(4), time=steps, **direct)
    planned = sgjax.solve(stated["heated"], Elements(4), time=steps, **direct)
    graded = Elements(4, count=2, breaks=[0.4], grading=1)
    return stated | {
        "elements": graded,
        "cells": sgjax.CellPreconditioner(),
        "timed": InTime(warming),
        "wells": sgjax.PointSources([0.2, 0.7], [1, -2], 3),
        "field": sgjax.Field.from_function(Box(0, 1), graded, wave),
        "holed": sgjax.simulate(stated["plate"], Elements(3), **direct),
        "faces": sgjax.solve(stated["cylinder"], Elements(5, count=2), **direct),
        "mapped": sgjax.solve(stated["stretched"], 8, **direct),
        "capped": sgjax.solve(stated["limited"], 8, **direct),
        "march": march,
        "trajectory": march.state,
        "instant": march.state.at(1.2),
        "flux": march.flux("left"),
        "planned": planned,
        "amplitudes": planned.amplitudes,
        "horizon": sgjax.solve(stated["ending"], 6, time=3, **direct),
    }


def _readings(value):
    if isinstance(value, sgjax.Solution | sgjax.Simulation):
        names = ["state", "control", "adjoint", "objective", "amplitudes"]
        parts = [getattr(value, name) for name in names if hasattr(value, name)]
        if isinstance(value.elements, Elements):
            parts += [value.flux("left"), value.flux("right")]
        return [_readings(part) for part in parts]
    if isinstance(value, sgjax.Trajectory):
        return [value.times, _readings(value.at(0.3)), _readings(value.at(2.0))]
    if isinstance(value, sgjax.TimeSeries):
        return [value(TIMES), value.integral()]
    if isinstance(value, sgjax.FaceControl):
        return [value(value.box.lower), value(value.box.upper), value.norm()]
    if isinstance(value, sgjax.Field):
        points = POINTS[value.box.dim]
        return [value(points), value.gradient(points), value.integral()]
    if isinstance(value, sgjax.ProjectedControl | sgjax.ActuatorControl):
        return value(POINTS[value.box.dim])
    return eqx.filter(value, eqx.is_array_like)


def observe(value):
    """What a user would read off an object, as a list of numbers."""
    leaves = jax.tree.leaves(_readings(value))
    return [float(x) for leaf in leaves for x in np.ravel(leaf)]


def datasets(objects):
    """The NetCDF files' contents, by name. No point of their grids is on a wall."""
    timed = {"march": {"times": TIMES}, "planned": {"times": TIMES}}
    return {
        name: objects[name].to_xarray(5, **timed.get(name, {})) for name in DATASETS
    }


def write():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    objects = build()
    for name, value in objects.items():
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", value)
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(objects))
    for name, dataset in datasets(objects).items():
        dataset.to_netcdf(FOLDER / f"{name}.nc", engine="scipy")
    seen = {name: observe(value) for name, value in objects.items()}
    (FOLDER / "observed.json").write_text(json.dumps(seen))
    documented = {
        path: parameters
        for path, parameters in interface().items()
        if not HOOKS.fullmatch(path.rpartition(".")[2])
    }
    del documented["sgjax.Trajectory"]  # Only a solve builds one.
    (FOLDER / "interface.json").write_text(json.dumps(documented))
