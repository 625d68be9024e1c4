"""The kinds of constraint, in units that make each comparable to the fields."""
