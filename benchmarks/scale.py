"""How time and memory grow with the work: python -m benchmarks.scale"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from rdide_jax._cli.contenders import CONTENDERS, OBJECTIVES, Case
from rdide_jax._cli.experiment import as_in_the_paper, draw_experiment
from rdide_jax._cli.report import in_one_line, machine, table
from rdide_jax._cli.timing import time_in_turns

_REPEATS = 3


def _growth() -> str:
    base = Case("sphere", 10, 256, 50, "float32", 200)
    cases = {"base": base} | {
        field: base._replace(**{field: 10 * getattr(base, field)})
        for field in ("runs", "population", "dimension", "generations")
    }
    entries = {name: CONTENDERS["published"](case) for name, case in cases.items()}
    timings = time_in_turns({name: entry.work for name, entry in entries.items()}, _REPEATS)
    base_seconds = timings.pop("base").seconds
    rows = [[name, f"{timing.seconds / base_seconds:.1f}"] for name, timing in timings.items()]
    return table(["ten times the", "time, times"], rows)


def _ten_functions() -> str:
    problems, keys = draw_experiment(list(rdide_jax.problems.NAMES), 10, 256, seed=0)
    problems = list(map(as_in_the_paper, problems))
    many = partial(rdide_jax.run_many, seeds=keys, max_evaluations=10_000)

    def run_one(problem: rdide_jax.Problem, key: jax.Array, args: tuple) -> jax.Array:
        settings = {"args": args, "max_evaluations": 10_000}
        return rdide_jax.run(problem.fn, problem.lower, problem.upper, key, **settings).fun

    programs = [partial(jax.jit(jax.vmap(partial(run_one, p))), keys, p.args) for p in problems]
    works = {
        "one call of `run_many`": lambda: many(problems),
        "ten calls of `run_many`": lambda: [many([problem]) for problem in problems],
        "ten calls of `jit(vmap(run))`": lambda: [np.asarray(program()) for program in programs],
    }
    first, later = time_in_turns(works, 1), time_in_turns(works, _REPEATS)
    rows = [[name, f"{later[name].seconds:.2f}", f"{first[name].seconds:.1f}"] for name in works]
    return table(["ten functions", "seconds", "seconds with compiling"], rows)


def _problems_or_seeds() -> str:
    def problem(shift: np.ndarray) -> rdide_jax.Problem:
        return rdide_jax.Problem(_shifted_rastrigin, [-5] * 10, [5] * 10, (shift,))

    problems, rows = list(map(problem, np.random.default_rng(0).uniform(-2, 2, (1200, 10)))), []
    for budget in (1000, 5000, 20_000):
        many = partial(rdide_jax.run_many, max_evaluations=budget)
        works = {"seeds": partial(many, problems[:2], range(1200))}
        works["problems"] = partial(many, problems, range(2))
        time_in_turns(works, 1)  # to compile
        few, each = (timing.seconds for timing in time_in_turns(works, _REPEATS).values())
        rows.append([f"{budget:,}", f"{few:.2f}", f"{each:.2f}", f"{each / few:.1f}"])
    shapes = "2 problems x 1,200 seeds, s", "1,200 problems x 2 seeds, s"
    return table(["evaluations for each run", *shapes, "ratio"], rows)


def _shifted_rastrigin(x: jax.Array, shift: jax.Array) -> jax.Array:
    return OBJECTIVES["rastrigin"](jnp, x - shift)


def _many_runs(runner: str, runs: int) -> list[str]:
    problem = rdide_jax.problems.make("F1", 10, key=0)
    settings = {"target": 1e-5}
    began = time.perf_counter()
    if runner == "run_many":
        solved = rdide_jax.run_many([problem], range(runs), **settings).success
    else:
        run = partial(rdide_jax.run, problem.fn, problem.lower, problem.upper, args=problem.args)
        solved = jax.jit(jax.vmap(lambda seed: run(seed, **settings).success))(np.arange(runs))
    share, seconds = np.mean(np.asarray(solved)), time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [f"`{runner}`", f"{share:.3%}", f"{seconds:.0f}", f"{peak / 1e9:.2f}"]


def main() -> None:
    rows = []
    # First, and each in its own process, because a process inherits its parent's peak.
    for runner in ("run_many", "jit(vmap(run))"):
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            rows.append(pool.submit(_many_runs, runner, 100_000).result())
    header = ["100,000 runs of 10-D F1 to 1e-5", "solved", "seconds", "peak of the process, GB"]
    tables = table(header, rows), _growth(), _ten_functions(), _problems_or_seeds()
    print(*tables, in_one_line(machine()), sep="\n\n")


if __name__ == "__main__":
    main()
