"""What a user of the third release could store, built through its interface alone.

With commit a419567 installed, `write()` fills the folder `format3`. No later commit may
rewrite it. The pickles name this module's functions, so those keep their names too.
"""

import json
import pathlib
import pickle
import re
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import sgjax
from sgjax import (
    CDR,
    Actuators,
    Box,
    ControlProblem,
    Dirichlet,
    Elements,
    Evolution,
    Faces,
    InTime,
    Neumann,
    OfState,
    Recorded,
    Robin,
)

from . import objects2
from .objects import interface
from .objects2 import POINTS, TIMES, floor, stretch, warming, wave

FOLDER = pathlib.Path(__file__).parent / "format3"
DATASETS = ["sphere", "held", "patch"]
ROD = Box(0, 1)
STRIP = Box([0, 0], [0.5, 1])
# That release's manual left these members out too.
HOOKS = re.compile(
    objects2.HOOKS.pattern + "|remember_error|replaced|constant|gauss_counts|breaks"
    "|require_fit|check_span|drives?|has_kinks|places|measure|element_node_counts"
)


def conductivity(s):
    return 1 + s.y**2 / 4


def enthalpy(s):
    return s.y + s.y**3 / 8


def quartic(s):
    return s.y**4


def lid(x):
    """A branch keeps its numbers out of that release's files of leaves."""
    return 3 * x[0] + jax.lax.cond(x[0] > 0.25, lambda: 0.125, lambda: 2.0)


class Uptake(sgjax.AbstractTerm):
    fastest: float
    where: Box

    def rate(self, s):
        return self.fastest * s.y


def data():
    """The data and the priors, by name."""
    return {
        "law": OfState(conductivity),
        "uneven": sgjax.Gridded(ROD, pd.Series([0.0, 1, 0.5], [0, 0.1, 1])),
        "log": Recorded([4.0, 2, 3], [0, 0.5, 2]),
        "tariff": Recorded([1.0, 3, 2], [0, 0.5, 2], hold=True),
        "film": Recorded(np.arange(6.0).reshape(2, 3), [0, 2], box=ROD),
        "matern": sgjax.MaternPrior(ROD, 6, length=0.8, mean=1),
        "normal": sgjax.NormalPrior([1, 2], 0.5),
    }


def problems(given):
    """The problems, by name."""
    ends = {"left": Neumann(), "right": Robin(2, 1)}
    rod = CDR(ROD, boundary=ends)
    ball = CDR(
        ROD,
        alpha=given["law"],
        source=given["uneven"],
        geometry=sgjax.Spherical(),
        terms=[Uptake(0.5, Box(0.4, 1))],
        boundary=ends,
    )
    plate = CDR(
        Box([0, 0], [1, 1]),
        holes=[(Box([0.5, 0.3], [0.7, 0.7]), Dirichlet(2))],
        boundary={
            "bottom": sgjax.Parts([(STRIP, Dirichlet(1))], Neumann()),
            "top": Neumann(),
        },
    )
    logged = CDR(ROD, boundary={"left": Dirichlet(given["log"]), "right": Neumann()})
    heaters = Actuators([wave, Faces("right")])
    return {
        "ball": ball,
        "plate": ControlProblem(
            plate, 1, 1e-2, actuate=Faces("top", within=STRIP), bounds=(floor, None)
        ),
        "wax": Evolution(logged, 2, 4, storage=OfState(enthalpy)),
        "costly": ControlProblem(
            rod, wave, 1e-2, rho_gradient=1e-3, costs=[sgjax.Cost(quartic)]
        ),
        "lidded": ControlProblem(
            CDR(ROD, geometry=sgjax.Mapped(stretch)),
            1,
            1e-3,
            bounds=(floor, lid),
            nominal=wave,
            constraints=sgjax.Integral("control", weight=wave, upper=2),
        ),
        "heaters": ControlProblem(rod, 1, 1e-2, actuate=heaters),
        "stepped": ControlProblem(
            Evolution(rod, 2, 0),
            1,
            1e-2,
            actuate=Actuators([Faces("left")], hold=True),
            constraints=sgjax.Integral("control", weight=given["tariff"], upper=1),
        ),
        "warmed": ControlProblem(
            Evolution(rod, 2, 0), 4, 1e-2, actuate=heaters, bounds=(0, InTime(warming))
        ),
    }


def build():
    """The objects, by name."""
    given = data()
    stated = problems(given)
    direct = {"solver": sgjax.Direct()}
    steps = Elements(2, breaks=[0.5])
    mixed = sgjax.solve(stated["heaters"], Elements(5, count=2), **direct)
    held = sgjax.solve(stated["stepped"], 4, time=steps, **direct)
    bounded = sgjax.solve(stated["lidded"], 8, **direct)
    followed = sgjax.solve(stated["warmed"], 6, time=steps, **direct)
    prior = {"field": given["matern"], "offsets": given["normal"]}
    model = lambda p: p["field"](np.array([0.2, 0.7])) + p["offsets"]
    results = {
        "sphere": sgjax.simulate(stated["ball"], Elements(4), **direct),
        "patch": sgjax.solve(stated["plate"], Elements(2), **direct),
        "melt": sgjax.simulate(stated["wax"], 6, time=steps, **direct),
        "smooth": sgjax.solve(stated["costly"], 6, **direct),
        "bounded": bounded,
        "bounded_control": bounded.control,
        "mixed": mixed,
        "mixed_control": mixed.control,
        "held": held,
        "shifted": held.shifted(0.5),
        "followed": followed,
        "followed_amplitudes": followed.amplitudes,
        "combined": 2 * bounded.control - bounded.state,
        "refined": sgjax.refine(CDR(ROD, source=wave), 1e-9, progress=False),
        "posterior": sgjax.invert(model, np.array([2.5, 2]), noise=0.1, prior=prior),
    }
    return given | stated | results


def _readings(value):
    if isinstance(value, sgjax.Solution | sgjax.Simulation):
        names = ["state", "control", "adjoint", "objective", "amplitudes"]
        parts = [getattr(value, name) for name in names if hasattr(value, name)]
        return [_readings(part) for part in parts]
    if isinstance(value, sgjax.FaceControl):
        top = [[0.1, 1], [0.4, 1]] if value.box.dim == 2 else 0.0
        return [value(top), value.norm()]
    if isinstance(value, sgjax.ActuatorControl):
        faces = [part(1.0) for _, part in value.on_faces()]
        return [value(POINTS[1]), value.integral(), faces]
    if isinstance(value, sgjax.Trajectory):
        return [value.times, _readings(value.at(0.3)), _readings(value.at(2.0))]
    if isinstance(value, sgjax.Posterior):
        return [_readings(value.mean["field"]), value.deviation(POINTS[1])]
    if isinstance(value, sgjax.MaternPrior | sgjax.NormalPrior):
        return _readings(value(np.ones(value.shape)))
    if isinstance(value, Recorded):
        return [value.times, value(TIMES)]
    if isinstance(value, sgjax.TimeSeries | sgjax.Field):
        return objects2.observe(value)
    if hasattr(value, "gradient") or isinstance(value, sgjax.Gridded):
        return value(POINTS[1])
    return eqx.filter(value, eqx.is_array_like)


def _numbers(tree):
    return [float(x) for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf)]


def observe(value):
    """What a user would read off an object, as a list of numbers."""
    return _numbers(_readings(value))


def observe_more(objects):
    """What that release kept in a pickle, but left out of a file of leaves."""
    patch = objects["patch"]
    return {
        "hole": _numbers(patch.flux(hole=0)),
        "within": _numbers(patch.flux("bottom", Box([0, 0], [0.25, 1]))),
        "polynomial": _numbers(objects["smooth"].flux("right")),
        "series": _numbers(objects["melt"].flux("left")(TIMES)),
        "measured": _numbers(objects["refined"].error_estimate),
    }


def datasets(objects):
    """The NetCDF files' contents, by name. No point of their grids is on a wall."""
    timed = {"held": {"times": TIMES}}
    return {
        name: objects[name].to_xarray(4, **timed.get(name, {})) for name in DATASETS
    }


def write():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    objects = build()
    seen = {name: observe(value) for name, value in objects.items()}
    FOLDER.mkdir()
    for name, value in objects.items():
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", value)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for name, dataset in datasets(objects).items():
        dataset.to_netcdf(FOLDER / f"{name}.nc", engine="scipy")
    (FOLDER / "observed.json").write_text(json.dumps(seen))
    (FOLDER / "more.json").write_text(json.dumps(observe_more(objects)))
    documented = {
        path: parameters
        for path, parameters in interface().items()
        if not HOOKS.fullmatch(path.rpartition(".")[2])
    }
    for name in "Trajectory", "ActuatorControl":  # Only a solve builds one.
        del documented[f"sgjax.{name}"]
    (FOLDER / "interface.json").write_text(json.dumps(documented))
