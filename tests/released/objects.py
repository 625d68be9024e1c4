"""What a user of the first release could store, built through its interface alone.

With commit 7e9c983 installed, `python objects.py` writes the folder `format1`. No
later commit may rewrite it.
"""

import inspect
import json
import pathlib
import pickle

import equinox as eqx
import jax
import numpy as np
import xarray as xr

import sgjax

FOLDER = pathlib.Path(__file__).parent / "format1"
POINTS = np.array([[0.3, 0.4], [1.1, 0.7], [2.0, 0.2]])
SUMMARY = ["state", "control", "adjoint", "objective", "multipliers"]


def build():
    """The objects, by name."""
    box, patch = sgjax.Box([0, 0], [2, 1]), sgjax.Box([0.2, 0.2], [1.4, 0.8])
    values = np.arange(12.0).reshape(4, 3)
    labelled = xr.DataArray(values, {"x": [0, 0.2, 1, 2], "y": [1, 0.5, 0]})
    data = {
        "field": sgjax.Field(box, values),
        "gridded": sgjax.Gridded(box, values),
        "labelled": sgjax.Gridded(box, labelled),
        "piecewise": sgjax.Piecewise([(patch, 3)], 1),
    }
    faces = {"left": sgjax.Dirichlet(1), "top": sgjax.Robin(2, 1)}
    pde = sgjax.CDR(box, velocity=[1, 0], source=data["piecewise"], boundary=faces)
    free = sgjax.ControlProblem(pde, data["gridded"], 1e-2)
    bounded = sgjax.ControlProblem(
        pde,
        [1, 2],
        1e-2,
        observe=sgjax.Sensors(POINTS[:2]),
        actuate=patch,
        bounds=(-1, 9),
        sparsity=1e-3,
        constraints=sgjax.Integral("control", upper=1),
    )
    direct = {"solver": sgjax.Direct()}
    return data | {
        "free": free,
        "bounded": bounded,
        "simulation": sgjax.simulate(pde, 6, **direct),
        "solution": sgjax.solve(free, 6, **direct),
        "projected": sgjax.solve(bounded, 6, **direct),
        "paper": sgjax.SGPreconditioner(2, 1),
        "schur": sgjax.SchurPreconditioner([1, 2]),
        "robust": sgjax.RobustPreconditioner(16, shift=2),
    }


def observe(value):
    """What a user would read off an object, as a list of numbers."""
    if isinstance(value, sgjax.Solution | sgjax.Simulation):
        parts = [getattr(value, name) for name in SUMMARY if hasattr(value, name)]
        return [x for part in parts for x in observe(part)]
    leaves = [value(POINTS)] if callable(value) else jax.tree.leaves(value)
    return [float(x) for leaf in leaves for x in np.ravel(leaf)]


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def interface():
    """Each public name and member, with its parameters."""
    names = {}
    for module in sgjax, sgjax.examples, sgjax.plot:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = parameters(value)
            if inspect.isclass(value) and issubclass(value, eqx.Module):
                for member in dir(value):
                    if not member.startswith("_"):
                        names[f"{path}.{member}"] = parameters(getattr(value, member))
    return names


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    objects = build()
    for name, value in objects.items():
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", value)
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(objects))
    objects["solution"].to_xarray(5).to_netcdf(FOLDER / "solution.nc", engine="scipy")
    seen = {name: observe(value) for name, value in objects.items()}
    (FOLDER / "observed.json").write_text(json.dumps(seen))
    (FOLDER / "interface.json").write_text(json.dumps(interface()))
