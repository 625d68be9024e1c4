import ast
import pathlib

import sgjax

PACKAGE = pathlib.Path(sgjax.__file__).parent
SHARED = {"_types", "_checks", "_memory", "_status", "_transforms", "_programs"}
ORDER = [
    "_basis",
    "_fields",
    "_problem",
    "_sampling",
    "_operators",
    "_preconditioners",
    "_krylov",
    "_newton",
    "_compiled",
    "_options",
    "_solution",
    "_dataset",
    "_controls",
    "_coarse_start",
    "_packaging",
    "_transient",
    "_solve",
    "_refine",
    "_discretize",
    "_studies",
    "plot",
    "examples",
]


def imported_parts(path):
    """The top-level parts of the package that a module imports as it loads.

    A few conveniences of fields, such as `from_function`, import sampling when called.
    """
    depth = len(path.relative_to(PACKAGE).parts)
    return {
        node.module.split(".")[0]
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom) and node.level == depth and node.module
    }


def test_imports_point_only_to_the_left():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part in ("__init__", "__main__"):
            continue
        knows_no_pde = part in SHARED or part == "_krylov"
        allowed = SHARED | set([] if knows_no_pde else ORDER[: ORDER.index(part)])
        if part == "_newton":
            allowed -= {"_problem", "_sampling"}
        assert imported_parts(path) <= allowed, path
