"""A variant of RDIDE beside the original, SHADE and CMA-ES, on BBOB's 24 functions."""

from evosax.algorithms import CMA_ES

import rdide_jax
from rdide_jax import rivals


def main(dimension=10, runs=15, functions=slice(None), picture="ecdf.png"):
    mutations = ["rand/1", "current-to-pbest/1"]
    configs = {
        "variant": rdide_jax.differential(mutations=mutations, scale_factors=[0.5, 0.9]),
        "RDIDE": rdide_jax.published(),
        "SHADE": rivals.shade(50, memory_length=6),
        "CMA-ES": rivals.from_evosax(CMA_ES, 20),
    }
    problems = rdide_jax.problems.bbob(dimension, key=range(runs))  # an instance for each run
    comparison = rdide_jax.compare(
        configs, problems[functions], range(runs), max_evaluations=2000 * dimension
    )
    print(comparison)
    rdide_jax.plot_ecdf(comparison).savefig(picture, dpi=130)
    return comparison


if __name__ == "__main__":
    main()
