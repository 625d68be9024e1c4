"""One axis's polynomials and modes, and their tensor products. Knows no PDE."""
