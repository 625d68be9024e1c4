"""Linear solvers on pytrees, and their implicit derivatives. Knows no PDE."""
