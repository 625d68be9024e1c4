"""One of two processes: prints a value and a gradient, split and on one device."""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

import sgjax  # noqa: E402


def loss(slope, devices):
    box = sgjax.Box([0, 0, 0], [1, 2, 1])
    pde = sgjax.CDR(box, alpha=lambda x: 1 + slope * x[0], beta=[1, 0, 2])
    problem = sgjax.ControlProblem(pde, lambda x: x[0] * x[1], 1e-2)
    options = {
        "solver": sgjax.FGMRES(1e-12),
        "preconditioner": sgjax.SGPreconditioner(),
    }
    solution = sgjax.solve(problem, 6, devices=devices, **options)
    assert devices is None or solution.state.coefficients.shape[0] == 8
    return solution.objective + solution.control([0.3, 0.7, 0.6])


results = [jax.value_and_grad(loss)(0.5, devices) for devices in (jax.devices(), None)]
print(json.dumps([len(jax.devices()), jax.tree.map(float, results)]))
jax.distributed.shutdown()
