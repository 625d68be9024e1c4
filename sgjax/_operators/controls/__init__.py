"""The kinds of control, each as a function of the adjoint."""
