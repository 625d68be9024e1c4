"""The paper's scheme in NumPy and SciPy."""

from .. import baselines
from ._trial import Trial


def case_i(degree: int) -> Trial:
    return _trial(baselines.case_i(3), degree)


def case_c2(degree: int) -> Trial:
    return _trial(baselines.case_c2(), degree)


def _trial(case: baselines.Case, degree: int) -> Trial:
    return Trial(
        lambda: baselines.solve_matrix_free(case, degree),
        lambda solution: solution.error(case),
    )
