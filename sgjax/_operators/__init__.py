"""The discrete equations, matrix-free. Knows nothing of how they are solved.

Every integral here is divided by the volume of the box. The modes are orthonormal
in that mean, so the mass matrix is the identity.
"""
