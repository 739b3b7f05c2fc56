"""Tuning with tens of evaluations, beside Optuna's samplers. Its GPSampler needs PyTorch.

lcbench: a model of how well small networks learn. --model is the file lcbench/model.onnx from the
  data of YAHPO Gym (Pfisterer et al. 2022), at https://github.com/slds-lmu/yahpo_data.
tables: HPOBench's tables of trained networks (Eggensperger et al. 2021).
bbob: the 24 functions in 5-D, scored by the percentage of their targets that is reached.

The first two are scored by regret: how far the best setting so far is from the best one known, in
percent of the way from that to the median setting.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rdide_jax
from benchmarks.tuning import tasks
from benchmarks.tuning.tasks import Task
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

TRIALS = (25, 50, 100, 200)
_TIMED = 10  # the last so many trials


def _random(task: Task, seed: int, trials: int) -> None:
    task.loss(task.at(np.random.default_rng(seed + 1).random((trials, len(task.lower)))))


def _ours(name: str, task: Task, seed: int, trials: int) -> None:
    config = getattr(rdide_jax, name)()
    masks = {"integer": task.integer, "log": task.log}
    options = {name: mask for name, mask in masks.items() if mask.any()}
    options |= {"cache": True, "vectorized": True, "config": config}
    budget = trials + config.size_for(len(task.lower)) - 1
    rdide_jax.run_python(task.loss, task.lower, task.upper, seed, max_evaluations=budget, **options)


def _study(make_sampler: Callable[[Any, int], Any], task: Task, seed: int, trials: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        settings = [
            trial.suggest_int(str(place), int(low), int(high), log=bool(log))
            if whole
            else trial.suggest_float(str(place), low, high, log=bool(log))
            for place, (low, high, whole, log) in enumerate(zip(*task[2:], strict=True))
        ]
        return task.loss(np.array([settings]))[0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=make_sampler(optuna.samplers, seed)).optimize(objective, trials)


SOLVERS = {
    "costly": partial(_ours, "costly"),
    "extended": partial(_ours, "extended"),
    "RDIDESampler": partial(_study, lambda _, seed: rdide_jax.optuna.RDIDESampler(seed=seed)),
    "GPSampler": partial(_study, lambda theirs, seed: theirs.GPSampler(seed=seed)),
    "TPE": partial(_study, lambda theirs, seed: theirs.TPESampler(seed=seed)),
    "random": _random,
}


def measure(solve: Any, task: Task, seed: int, trials: int) -> tuple[np.ndarray, float]:
    """The score after each trial; and the CPU seconds for one of the last trials."""
    seen: list[float] = []
    times: list[float] = []

    def watched(settings: np.ndarray) -> np.ndarray:
        seen.extend(values := task.loss(settings))
        times.extend([time.process_time()] * len(values))
        return values

    solve(task._replace(loss=watched), seed, trials)
    least = np.minimum.accumulate(np.pad(seen, (0, trials), "edge")[:trials])
    return task.score(least), (times[-1] - times[-1 - _TIMED]) / _TIMED


def main() -> None:
    parser = Parser(prog="benchmarks.tuning", description=__doc__)
    add = parser.add_argument
    add("suite", choices=["lcbench", "tables", "bbob"])
    add("--model", type=Path)
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--runs", type=whole_number(1), default=2, help="on each task")
    add("--trials", type=int, choices=TRIALS, default=100)
    add("--first-seed", type=whole_number(1), default=101, help="tuning uses lower ones")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    if options.suite == "bbob":  # a seed is also an instance
        runs = [(task, seed) for seed in seeds for task in tasks.bbob(seed)]
    elif options.suite == "tables":
        runs = [(task, seed) for task in tasks.tables() for seed in seeds]
    elif options.model and options.model.is_file():
        runs = [(task, seed) for task in tasks.lcbench(options.model) for seed in seeds]
    else:
        parser.error("lcbench needs --model to be a file. See --help for where it is published.")
    stages, rows = [count for count in TRIALS if count <= options.trials], []
    for name in options.solvers:
        found = [
            measure(SOLVERS[name], task, 100 * seed + place, options.trials)
            for place, (task, seed) in enumerate(runs)
        ]
        scores, last = map(np.array, zip(*found, strict=True))
        means, errors = scores.mean(axis=0), scores.std(axis=0) / np.sqrt(len(runs))
        cells = [f"{means[count - 1]:.1f} ± {errors[count - 1]:.1f}" for count in stages]
        rows.append([name, *cells, f"{1000 * np.median(last):.1f}"])
        note(" ".join(rows[-1]))
    header = ["after", *map(str, stages), "CPU ms for a last trial"]
    print(table(header, rows))
    print(f"\n{in_one_line(machine('optuna'))}")


if __name__ == "__main__":
    main()
