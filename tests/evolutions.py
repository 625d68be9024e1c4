"""Evolutions with known answers, shared by the tests and the experiments."""

import jax.numpy as jnp

import sgjax

from .problems import SQUARE, bump

DRIFT = 0.03962963204, 0.85014846  # J, and y at t = 1 in the centre.
CYCLE = 0.071697886388, 1.32789247  # J, and y at t = 1/8 and (0.25, 0.5).
CAPPED_ROD = 9.2576e-4  # J.


def second_mode(x):
    return jnp.sin(2 * jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])


def drifting_target(t, x):
    return (1 - t) * bump(x) + t * second_mode(x)


def dome(x):
    return (4 * x * (1 - x)).prod()


def drift(dim=2):
    """In 3D each function has a further factor sin πx₂, or that of the dome."""
    depth = lambda x: jnp.sin(jnp.pi * x[2:]).prod()
    pde = sgjax.CDR(
        sgjax.Box([0] * dim, [1] * dim),
        alpha=lambda x: 0.1 + x[0] * x[1] / 10,
        velocity=lambda x: jnp.array([1, x[0] - 0.5, 0][:dim]),
        gamma=0.5,
    )
    evolution = sgjax.Evolution(pde, 1, lambda x: bump(x) * depth(x))
    target = sgjax.InTime(lambda t, x: drifting_target(t, x) * depth(x))
    return sgjax.ControlProblem(evolution, target, 1e-2, terminal=(0.5, dome))


def cycle():
    def target(t, x):
        pulse = bump(x) * (1 + jnp.cos(2 * jnp.pi * t))
        return pulse + second_mode(x) * jnp.sin(4 * jnp.pi * t)

    pde = sgjax.CDR(SQUARE, alpha=0.1, gamma=1)
    evolution = sgjax.Evolution(pde, 1, sgjax.Periodic())
    return sgjax.ControlProblem(evolution, sgjax.InTime(target), 1e-2)


def capped_rod(cap=0.5):
    """Schittkowski's rod, heated through one end, with a limit on its temperature."""
    faces = {"left": sgjax.Neumann(), "right": sgjax.Robin(1)}
    return sgjax.ControlProblem(
        sgjax.Evolution(sgjax.CDR(sgjax.Box(0, 1), boundary=faces), 1.58),
        0,
        1e-3,
        observe=0,
        actuate=sgjax.Actuators([sgjax.Faces("right")]),
        bounds=(-1, 1),
        terminal=(1, lambda x: (1 - x[0] ** 2) / 2),
        state_bounds=(None, cap),
    )


def hard_problems():
    """Those that modes in space cannot precondition, by name."""
    target = sgjax.InTime(lambda t, x: bump(x) * (1 + jnp.sin(5 * t + 3 * x[0])))
    flow = sgjax.CDR(SQUARE, alpha=1e-3, velocity=lambda x: jnp.array([1, x[0] - 0.5]))
    heat = sgjax.CDR(SQUARE, alpha=0.1)
    left, right = (sgjax.Box([x, 0.2], [x + 0.3, 0.8]) for x in (0.1, 0.6))
    inlets = [sgjax.Box([0.1, y], [0.3, y + 0.2]) for y in (0.1, 0.4, 0.7)]

    def problem(pde, rho, **options):
        return sgjax.ControlProblem(sgjax.Evolution(pde, 1), target, rho, **options)

    return {
        "inlets": problem(flow, 1e-4, actuate=sgjax.Actuators(inlets), bounds=(0, 5)),
        "upstream": problem(flow, 1e-4, actuate=left),
        "apart": problem(heat, 1e-6, actuate=left, observe=right),
        "landing": problem(heat, 1e-6, actuate=left, observe=right, terminal=(1, 0.3)),
        "bounded": problem(heat, 1e-6, bounds=(0, 4)),
    }
