"""What users hold: boxes, fields and data. Knows no PDE and no quadrature."""
