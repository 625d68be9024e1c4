"""Where the classes that earlier releases pickled live now.

A pickle names each class by its module. Registering the old names here lets the
package be laid out for its readers, and not for its stored formats.
"""

import importlib
import sys

# From a module of a release to the one that now holds what it defined.
_MOVED = {
    "_fields.box": "_data.box",
    "_fields.boxed": "_data.boxed",
    "_fields.charts": "_data.charts",
    "_fields.datum": "_data.datum",
    "_fields.domain": "_data.domain",
    "_fields.gridded": "_data.gridded",
    "_fields.piecewise": "_data.piecewise",
    "_fields.pinned": "_tracing.pinned",
    "_fields.timed": "_data.timed",
    "_fields.unsaved": "_data.unsaved",
    "_discretize": "_studies.discretize",
    "_sampling.freezing": "_data.freezing",
    "_sampling.grid": "_grids.grid",
    "_sampling.resolution": "_resolution.troubles",
    "_sampling.tracing": "_tracing.frozen",
    "_solution": "_results.solution",
    "_status": "_runtime.status",
    "_transient": "_pipeline",
    "_transient.failure": "_results.failure",
}


def register_old_names() -> None:
    """Makes each module of an earlier release importable under its old name."""
    for old, new in _MOVED.items():
        sys.modules[f"sgjax.{old}"] = importlib.import_module(f"sgjax.{new}")
