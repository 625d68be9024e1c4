"""Problems with known answers, shared by the tests and the experiments.

The values of `layer`, `step`, `faces` and `regions` come from NGSolve at orders 6 and
8; those of `cubic`, `bounds` and `sparse` from extrapolated five-point differences.
"""

import jax.numpy as jnp

import sgjax

SQUARE = sgjax.Box([0, 0], [1, 1])
CENTRED = sgjax.Box([-1, -1], [1, 1])

OBJECTIVES = {
    "layer": 0.02558524765,
    "step": 0.15831918814,
    "faces": 0.134378843184,
    "regions": 0.213401055712,
    "cubic": 0.002184325436,
    "bounds": 0.073117,
    "sparse": 0.016887,
}


def bump(x):
    return jnp.sin(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])


def waves(x):
    return bump(2 * x)


def smooth(x):
    return jnp.exp(x[0]) * jnp.cos(2 * x[1])


def mother(rho=1e-6):
    """The example of dolfin-adjoint, with J = ρ / (8 (1 + 4ρπ⁴))."""
    target = lambda x: bump(x) / (2 * jnp.pi**2)
    return sgjax.ControlProblem(sgjax.CDR(SQUARE), target, rho)


def layer():
    """Problem 2a of multiphenicsx."""
    pde = sgjax.CDR(SQUARE, alpha=0.1, velocity=[-1, -2], gamma=1, source=1)
    return sgjax.ControlProblem(pde, 1, 1e-5)


def step():
    """Problem 1b of multiphenicsx."""
    pde = sgjax.CDR(sgjax.Box([0, 0], [4, 1]), boundary=sgjax.Dirichlet(1))
    target = sgjax.Piecewise([(SQUARE, 1)], default=0.6)
    return sgjax.ControlProblem(pde, target, 0.01)


def faces():
    pde = sgjax.CDR(
        sgjax.Box([0, 0], [2, 1]),
        alpha=lambda x: 1 + x[0] * x[1] / 2,
        beta=lambda x: jnp.array([x[1], -x[0] / 2]),
        gamma=lambda x: 2 + x[0],
        source=1,
        boundary={
            "left": sgjax.Dirichlet(lambda x: 1 + x[1] ** 2),
            "right": sgjax.Neumann(lambda x: x[1] / 2),
            "bottom": sgjax.Neumann(0),
            "top": sgjax.Robin(3, 1),
        },
    )
    return sgjax.ControlProblem(pde, lambda x: jnp.cos(x[0]) * jnp.exp(x[1]), 1e-3)


def regions(rho=1e-4):
    return sgjax.ControlProblem(
        sgjax.CDR(SQUARE, gamma=1),
        lambda x: 1 + x[0],
        rho,
        observe=sgjax.Box([0.5, 0.2], [0.9, 0.8]),
        actuate=sgjax.Box([0.1, 0.1], [0.4, 0.9]),
    )


def cubic(rho=1e-6):
    """The semilinear problem of cashocs."""
    pde = sgjax.CDR(SQUARE, nonlinearity=lambda y, x: 100 * y**3)
    return sgjax.ControlProblem(pde, waves, rho)


def bounds(rho=1e-4):
    return sgjax.ControlProblem(sgjax.CDR(SQUARE), waves, rho, bounds=(-20, 10))


def sparse(rho=1e-5):
    """The first example of Stadler (2009)."""
    target = lambda x: jnp.exp(2 * x[0]) * waves(x) / 6
    return sgjax.ControlProblem(
        sgjax.CDR(SQUARE), target, rho, sparsity=1e-3, bounds=(-30, 30)
    )


def convective(rho=1e-2):
    """β = 50, where the midrange rule is not the best."""
    pde = sgjax.CDR(CENTRED, beta=[50, 25], gamma=1)
    return sgjax.ControlProblem(pde, smooth, rho)


# Jumps in α. The answers come from NGSolve on fitted meshes and from collocation.
JUMPS = {
    "inclusion": 0.1391448,  # The objective.
    "conductor": 0.03312197,  # ∫y
    "insulator": 7.0762387,  # ∫y
    "inclusion-3d": 0.205460,  # The objective.
    "wall": 92.22267,  # y at `BEHIND_THE_WALL`.
    "chip": 332.284,  # y at `HOT_SPOT`.
}
BEHIND_THE_WALL, HOT_SPOT = [650, 250], [2.5e-3, 2.5e-3, 6e-4]


def with_block(alpha, dim=2, **options):
    """A unit box in which one block has another α."""
    block = sgjax.Box([0.3, 0.2, 0.25][:dim], [0.6, 0.7, 0.5][:dim])
    box = sgjax.Box([0] * dim, [1] * dim)
    return sgjax.CDR(box, alpha=sgjax.Piecewise([(block, alpha)], 1), **options)


def inclusion(dim=2):
    return sgjax.ControlProblem(with_block(1e4, dim), 1, 1e-4)


def wall():
    """Groundwater around a clay wall, in metres and seconds."""
    return sgjax.CDR(
        sgjax.Box([0, 0], [1000, 500]),
        alpha=sgjax.Piecewise([(sgjax.Box([490, 50], [510, 450]), 1e-9)], 1e-5),
        boundary={
            "left": sgjax.Dirichlet(100),
            "right": sgjax.Dirichlet(90),
            "bottom": sgjax.Neumann(),
            "top": sgjax.Neumann(),
        },
    )


def chip():
    """Silicon on thermal paste, with two cores of 5 W, cooled at 300 K."""
    side, thickness = 0.01, 6e-4
    cores = [
        (sgjax.Box([2e-3, 2e-3, 0], [3e-3, 3e-3, thickness]), 5 / 1e-6),
        (sgjax.Box([6e-3, 6e-3, 0], [8e-3, 7e-3, thickness]), 5 / 2e-6),
    ]
    sides = dict.fromkeys(["left", "right", "bottom", "top"], sgjax.Neumann())
    return sgjax.CDR(
        sgjax.Box([0, 0, 0], [side, side, thickness]),
        alpha=sgjax.Piecewise([(sgjax.Box([0, 0, 0], [side, side, 1e-4]), 3)], 150),
        boundary=sides
        | {
            "back": sgjax.Robin(2e4, 2e4 * 300),
            "front": sgjax.Neumann(sgjax.Piecewise(cores)),
        },
    )


# Faces, actuators and ceilings. `inlet` and `held_face` are 4b and 4a of multiphenicsx.
CONTROLS = {
    "inlet": 8.07703321e-6,
    "jacket": 0.0437844877,
    "free jacket": 0.0436145918,
    "held_face": 0.128122495305,
    "heaters": 0.00827683231,
    "ceiling, 1D": 0.17990832137,
    "ceiling, 2D": 0.228902,
    "mittelmann": 0.0667437,
}
HEATERS = [
    sgjax.Box([0.1, 0.1], [0.3, 0.4]),
    sgjax.Box([0.6, 0.2], [0.9, 0.4]),
    sgjax.Box([0.3, 0.6], [0.6, 0.8]),
]


def _channel(**options):
    velocity = lambda x: jnp.array([4 * x[1] * (1 - x[1]), 0])
    return sgjax.CDR(sgjax.Box([0, 0], [2, 1]), velocity=velocity, **options)


def _fed(left, rho, **options):
    faces = {"left": left, "top": sgjax.Neumann(), "bottom": sgjax.Neumann()}
    pde = sgjax.CDR(SQUARE, source=lambda x: 10 * waves(x), boundary=faces)
    return sgjax.ControlProblem(pde, 1, rho, actuate=sgjax.Faces("left"), **options)


def inlet(rho=1e-5):
    return _fed(sgjax.Neumann(), rho, observe=sgjax.Faces("left"))


def held_face(rho=1e-5):
    return _fed(sgjax.Dirichlet(), rho)


def jacket(rho=1e-2, bounds=(0.2, 2)):
    ends = dict.fromkeys(["left", "right"], sgjax.Neumann())
    walls = dict.fromkeys(["bottom", "top"], sgjax.Robin(2))
    pde = _channel(
        alpha=lambda x: 1 + x[0] * x[1] / 2, gamma=0.5, boundary=ends | walls
    )
    target = lambda x: (1 + x[1] * jnp.sin(jnp.pi * x[0])) / 2
    place = sgjax.Faces(*walls)
    return sgjax.ControlProblem(pde, target, rho, actuate=place, bounds=bounds)


def heaters(rho=1e-6, **options):
    target, place = lambda x: 16 * (x * (1 - x)).prod(), sgjax.Actuators(HEATERS)
    return sgjax.ControlProblem(
        sgjax.CDR(SQUARE), target, rho, actuate=place, **options
    )


def ceiling(dim, height=0.5):
    pde = sgjax.CDR(sgjax.Box([0] * dim, [1] * dim))
    if dim == 1:
        pde = sgjax.CDR(pde.box, velocity=3, gamma=1)
    return sgjax.ControlProblem(pde, 1, 1e-4, state_bounds=(None, height))


def mittelmann():
    """The first example of Maurer and Mittelmann (2001)."""
    pde = sgjax.CDR(SQUARE, nonlinearity=lambda y, x: y**3 - y)
    target = lambda x: 1 + 2 * (x * (x - 1)).sum()
    limits = {"bounds": (1.5, 4.5), "state_bounds": (None, 0.185)}
    return sgjax.ControlProblem(pde, target, 1e-3, **limits)


# Domains other than a box.
DOMAINS = {
    "ring": 0.080186132722,
    "cylinder": 2 * jnp.pi * 0.020157615459,
    "nozzle": 0.011528292396,
    "ell": 0.503897,
}


def ring():
    wave = lambda x, phase=0: jnp.sin(2 * jnp.pi * x[0] + phase)
    pde = sgjax.CDR(
        SQUARE,
        alpha=lambda x: 1 + x[1] * wave(x) / 2,
        velocity=lambda x: jnp.array([1 + 4 * x[1], 0]),
        source=lambda x: wave(x, jnp.pi / 2),
        boundary=dict.fromkeys(["left", "right"], sgjax.Periodic())
        | {"top": sgjax.Neumann()},
    )
    return sgjax.ControlProblem(pde, lambda x: x[1] * jnp.exp(wave(x, 1)), 1e-3)


def cylinder():
    pde = sgjax.CDR(
        sgjax.Box([0, 0], [1, 2]),
        alpha=lambda x: 0.5 + x[0] ** 2 * x[1] / 4,
        velocity=lambda x: jnp.array([0, 4 * (1 - x[0] ** 2)]),
        source=1,
        boundary={"top": sgjax.Neumann(), "right": sgjax.Robin(2)},
        geometry=sgjax.Axisymmetric(),
    )
    target = lambda x: (1 - x[0] ** 2 / 2) * jnp.sin(jnp.pi * x[1] / 2)
    return sgjax.ControlProblem(pde, target, 1e-2)


def nozzle():
    def throat(x):
        s, t = x
        return jnp.array([s, t + jnp.sin(jnp.pi * s / 2) ** 2 * (0.3 - 0.4 * t)])

    pde = sgjax.CDR(
        sgjax.Box([0, 0], [2, 1]),
        alpha=0.5,
        velocity=[2, 0],
        gamma=1,
        boundary={"top": sgjax.Robin(1), "right": sgjax.Neumann()},
        geometry=sgjax.Mapped(throat),
    )
    return sgjax.ControlProblem(pde, lambda x: x[1] * jnp.sin(jnp.pi * x[0] / 2), 1e-3)


def ell():
    holes = [(sgjax.Box([0, -1], [1, 0]), sgjax.Dirichlet())]
    return sgjax.ControlProblem(sgjax.CDR(CENTRED, holes=holes), 1, 1e-3)
