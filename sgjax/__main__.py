"""`python -m sgjax`: solves the paper's case C₂, in 3D with variable coefficients."""

import argparse
import time

import jax

import sgjax


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sgjax", description=__doc__)
    parser.add_argument("--degree", type=int, default=32, help="N (default: 32)")
    degree = parser.parse_args().degree
    jax.config.update("jax_enable_x64", True)
    example = sgjax.examples.case_c2()

    def timed_solve() -> tuple[sgjax.Solution, float]:
        start = time.perf_counter()
        solution = sgjax.solve(example.problem, degree, solver=sgjax.FGMRES())
        return jax.block_until_ready(solution), time.perf_counter() - start

    try:
        _, cold = timed_solve()
    except ValueError as error:
        parser.error(str(error))
    solution, warm = timed_solve()
    state, control = example.errors(solution)
    print(f"Case C2, 3D, degree {degree}: {2 * (degree - 1) ** 3:,} unknowns")
    print(f"relative error  {state:.1e} (state), {control:.1e} (control)")
    print(f"iterations      {solution.stats.iterations}")
    print(f"time            {warm:.3f} s ({cold:.1f} s with compiling)")


if __name__ == "__main__":
    main()
