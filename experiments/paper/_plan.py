"""Which sizes to run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    sizes: dict[tuple[str, int], tuple[int, ...]]  # Case I, by method and dimension.
    degrees: tuple[int, ...]  # C₁ and C₂.
    rhos: tuple[float, ...]
    spectrum_degree: int
    solvers: tuple[str, ...]
    solver_cases: tuple[str, ...]
    solver_degree: int


@dataclass(frozen=True)
class Limits:
    """What one solve by DS or FD may be expected to take."""

    seconds: float = 20.0
    gigabytes: float = 8.0


_SPECTRAL_2D = (6, 8, 10, 12, 14, 16, 32, 64, 128, 256, 512)
_SPECTRAL_3D = (6, 8, 10, 12, 14, 16, 25, 32, 64, 128)

FULL = Plan(
    sizes={
        ("SG", 2): _SPECTRAL_2D,
        ("SG", 3): _SPECTRAL_3D,
        ("DS", 2): _SPECTRAL_2D,
        ("DS", 3): _SPECTRAL_3D,
        # The paper's sizes, and for each accuracy the first size with a fast sine
        # transform that reaches it, the error being about 5/N².
        ("FD", 2): (8, 16, 24, 32, 64, 72, 128, 216, 256, 512, 675, 2160, 7290),
        ("FD", 3): (6, 8, 16, 24, 25, 32, 64, 75, 128, 240, 729),
    },
    degrees=(8, 16, 32, 64),
    rhos=(1.0, 1e-2, 1e-4, 1e-6, 1e-8),
    spectrum_degree=10,
    solvers=("FGMRES", "GMRES", "BiCGStab"),
    solver_cases=("I", "C2"),
    solver_degree=32,
)

QUICK = Plan(
    sizes={
        ("SG", 2): (128,),
        ("SG", 3): (10, 16),
        ("DS", 2): (10, 16, 512),
        ("DS", 3): (10,),
        ("FD", 2): (16, 32, 64, 128),
        ("FD", 3): (16, 32, 64),
    },
    degrees=(8, 24),
    rhos=(1.0, 1e-2, 1e-4, 1e-6, 1e-8),
    spectrum_degree=6,
    solvers=("GMRES", "BiCGStab"),
    solver_cases=("I",),
    solver_degree=16,
)
