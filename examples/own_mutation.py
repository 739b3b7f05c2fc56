"""Give RDIDE a mutation of your own, and see on which problems the replicator chooses it."""

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax


def towards_the_better_half(key, population, scores, scale):
    """Each member moves towards the mean of the better half, and along a random difference."""
    is_better = scores.value <= jnp.median(scores.value)
    mean = population.mean(axis=0, keepdims=True, where=is_better[:, None])
    donors = jax.random.randint(key, (2, len(population)), 0, len(population))
    return population + scale * (mean - population + population[donors[0]] - population[donors[1]])


def main(runs=100, picture="mutations.png"):
    names = {"F2": "Schwefel 1.2", "F5": "Ackley", "F9": "Rastrigin"}
    problems = [rdide_jax.problems.make(name, dimension=10, key=jnp.arange(runs)) for name in names]
    configs = {
        "published": rdide_jax.published(),
        "variant": rdide_jax.differential(
            mutations=["rand/1", "best/2", towards_the_better_half], payoff="gain"
        ),
    }
    results = {
        name: rdide_jax.run_many(
            problems, range(runs), config=config, max_evaluations=10_000, history=True
        )
        for name, config in configs.items()
    }

    print(f"Median error of {runs} runs, after 10,000 evaluations in 10 variables\n")
    print(" " * 10, *(f"{title:>13}" for title in names.values()))
    for name, result in results.items():
        print(f"{name:10}", *(f"{error:13.2g}" for error in np.median(result.fun, axis=1)))
    rdide_jax.plot_crossover_rates(results["variant"], titles=list(names.values())).savefig(picture)
    print(f"\nThe replicators' choices are in {picture}.")
    return results


if __name__ == "__main__":
    main()
