"""Solvers to compare sgjax with. They use NumPy and SciPy, and nothing of sgjax."""

from ._basis import SpectralSolution as SpectralSolution
from ._cases import CHECK_POINTS as CHECK_POINTS
from ._cases import Case as Case
from ._cases import Data as Data
from ._cases import case_c2 as case_c2
from ._cases import case_i as case_i
from ._cases import relative_error as relative_error
from ._direct import direct_bytes as direct_bytes
from ._direct import solve_direct as solve_direct
from ._finite_difference import finite_difference_bytes as finite_difference_bytes
from ._finite_difference import solve_finite_difference as solve_finite_difference
from ._matrix_free import solve_matrix_free as solve_matrix_free
