"""A two-level preconditioner, for the problems on which the paper's gives out."""
