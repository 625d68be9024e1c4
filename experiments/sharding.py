"""Memory and traffic of a split solve, read from programs compiled for virtual CPUs.

`python -m experiments.sharding [--publish]`
"""

import jax

import sgjax
from sgjax._basis.contraction import Layout
from sgjax._operators.assembly import operator_of
from sgjax._runtime.checks import Faults
from sgjax._sampling.sample import sample
from sgjax._sampling.statement import Statement

from ._measure import report, significant, table
from .compiled import bytes_per_device, collectives

DEGREE, LARGE = 128, 1024
# One-axis products in one application of B, and the iterations of a solve.
CASES = {"I": (sgjax.examples.case_i, 6, 8), "C₂": (sgjax.examples.case_c2, 12, 16)}
# What the model assumes of each device.
FLOPS, BYTES_A_SECOND = 1e12, 10e9


def compiled_solve(problem: sgjax.ControlProblem, devices: list | None):
    return (
        jax.jit(lambda: sgjax.solve(problem, DEGREE, devices=devices)).lower().compile()
    )


def numbers_sent(pde: sgjax.CDR, devices: list) -> int:
    """By one device, in the two products with B and Bᵀ of an iteration."""
    layout = Layout.over(devices)

    def product(factor):
        statement = Statement.of(pde, None, Faults())
        sampler = statement.sampler(DEGREE, layout, Faults())
        operator = operator_of(sample(statement, sampler, None))
        x = operator.space.zeros() + factor
        return operator.mv(x), operator.transpose().mv(x**2)

    found = collectives(jax.jit(product).lower(1.0).compile())
    exchanged = sum(c.numbers for c in found if c.kind == "all-to-all")
    return exchanged * (len(devices) - 1) // len(devices)


def tables() -> dict[str, str]:
    jax.config.update("jax_num_cpu_devices", 8)
    measured, model, growth = [], [], (LARGE / DEGREE) ** 3
    for name, (make, products, iterations) in CASES.items():
        problem = make().problem
        single = bytes_per_device(compiled_solve(problem, None))
        measured.append([name, 1, f"{single / 1e6:.0f}", "1.00", 0, 0])
        for count in [4, 8]:
            devices = jax.devices()[:count]
            program = compiled_solve(problem, devices)
            memory, sent = (
                bytes_per_device(program),
                8 * numbers_sent(problem.pde, devices),
            )
            gathered = [
                c.numbers for c in collectives(program) if c.kind == "all-gather"
            ]
            share = f"{memory * count / single:.2f}"
            measured.append(
                [
                    name,
                    count,
                    f"{memory / 1e6:.0f}",
                    share,
                    significant(sent / 1e6),
                    max(gathered, default=0),
                ]
            )
        for many in [16, 64]:
            flops = iterations * 2 * products * 2 * (LARGE + 1) ** 4 / many
            traffic = (
                iterations
                * sent
                * growth
                * (count**2 / (count - 1))
                * (many - 1)
                / many**2
            )
            figures = (
                memory * count * growth / many / 1e9,
                flops / FLOPS,
                traffic / BYTES_A_SECOND,
            )
            model.append([name, many, *map(significant, figures)])
    return {
        "measured": table(
            [
                "Case",
                "Devices P",
                "Memory a device (MB)",
                "× P, over one device's",
                "Sent an iteration (MB)",
                "Largest all-gather (numbers)",
            ],
            measured,
        ),
        "model": table(
            [
                "Case",
                "Devices",
                "Memory a device (GB)",
                "Arithmetic (s)",
                "Exchange (s)",
            ],
            model,
        ),
    }


if __name__ == "__main__":
    report("devices.md", __doc__, tables)
