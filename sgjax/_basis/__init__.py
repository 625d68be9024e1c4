"""One axis's elements, nodes and modes, and their tensor products. Knows no PDE."""
