import ast
import pathlib

import sgjax

PACKAGE = pathlib.Path(sgjax.__file__).parent
ORDER = [
    "_runtime",
    "_basis",
    "_tracing",
    "_data",
    "_grids",
    "_fields",
    "_problem",
    "_sampling",
    "_resolution",
    "_operators",
    "_preconditioners",
    "_krylov",
    "_newton",
    "_results",
    "_pipeline",
    "_refine",
    "_studies",
    "_inverse",
    "_storage",
    "plot",
    "examples",
]


def imported_parts(path):
    """The folders of the package that a module imports, inside functions too."""
    depth = len(path.relative_to(PACKAGE).parts)
    return {
        node.module.split(".")[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == depth and node.module
    }


def test_imports_point_only_to_the_left():
    for path in PACKAGE.glob("*/**/*.py"):
        part = path.relative_to(PACKAGE).parts[0]
        allowed = set(ORDER[: ORDER.index(part)])
        if part == "_krylov":
            allowed = {"_runtime"}
        if part == "_newton":
            allowed -= {"_problem", "_sampling"}
        assert imported_parts(path) <= allowed, path
