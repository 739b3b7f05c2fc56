"""Deceptive problems: six of ESA's GTOP space trajectories, as `fcmaes` ships them."""

from functools import partial

import numpy as np

from benchmarks.gaps import Problem, compare
from rdide_jax._cli.parser import Parser

# From ESA's GTOP database (Vinkó and Izzo 2008).
BEST_KNOWN = {
    "Cassini1": 4.9307,
    "Gtoc1": -1_581_950.0,
    "Sagas": 18.188,
    "Messenger": 8.630,
    "Cassini2": 8.383,
    "Rosetta": 1.343,
}


def trajectory(name: str, seed: int) -> Problem:
    from fcmaes import astro

    own = getattr(astro, name)()
    lower, upper = np.array([own.bounds.lb, own.bounds.ub], float)
    return Problem(lambda rows: np.array(list(map(own.fun, rows))), lower, upper, BEST_KNOWN[name])


def main() -> None:
    problems = {name: partial(trajectory, name) for name in BEST_KNOWN}
    compare(Parser(prog="benchmarks.trajectories", description=__doc__), problems, 25, 100_000)


if __name__ == "__main__":
    main()
