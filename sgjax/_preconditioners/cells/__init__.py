"""The paper's preconditioner in each cell, joined by balancing Neumann-Neumann."""
