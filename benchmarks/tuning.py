"""Tuning: the regret on LCBench, a model of how well small networks learn, beside Optuna's TPE.

MODEL is the file lcbench/model.onnx from the data of YAHPO Gym (Pfisterer et al. 2022), at
https://github.com/slds-lmu/yahpo_data. Regret is how far the best setting so far is from the best
one known, in percent of the way from that to the median setting.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

# Batch size, learning rate, momentum, weight decay, layers, units and dropout.
LOWER = np.array([16, 1e-4, 0.1, 1e-5, 1, 64, 0])
UPPER = np.array([512, 0.1, 0.99, 0.1, 5, 1024, 1])
INTEGER = np.array([True, False, False, False, True, True, False])
LOG = np.array([True, True, False, False, False, True, False])
TRIALS = (25, 50, 100, 200)
_EPOCHS, _ACCURACY = 52, 1
_SAMPLES, _REFINEMENTS = 2000, 12

Loss = Callable[[np.ndarray], np.ndarray]  # of rows of settings


def read_task(path: Path, code: int) -> Loss:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)

    def loss(settings: np.ndarray) -> np.ndarray:
        inputs = {
            "x_cat": np.full((len(settings), 1), code, np.int32),
            "x_cont": np.insert(settings, 0, _EPOCHS, axis=1).astype(np.float32),
        }
        return -session.run(None, inputs)[0][:, _ACCURACY].astype(float)

    return loss


def _at(shares: np.ndarray) -> np.ndarray:
    ends = np.array([LOWER - INTEGER / 2, UPPER + INTEGER / 2])
    ends[:, LOG] = np.log(ends[:, LOG])
    points = ends[0] + shares * (ends[1] - ends[0])
    points[:, LOG] = np.exp(points[:, LOG])
    return np.clip(np.where(INTEGER, points.round(), points), LOWER, UPPER)


def best_and_median(loss: Loss) -> tuple[float, float]:
    """From random settings, and then ever closer ones around the best of those."""
    rng = np.random.default_rng(0)
    shares = rng.random((_SAMPLES, len(LOWER)))
    values = loss(_at(shares))
    median = np.median(values)
    for width in np.geomspace(0.3, 0.003, _REFINEMENTS):
        parents = shares[np.argsort(values)[:20]].repeat(_SAMPLES // 80, axis=0)
        new = np.clip(parents + width * rng.normal(size=parents.shape), 0, 1)
        shares, values = np.concatenate([shares, new]), np.concatenate([values, loss(_at(new))])
    return values.min(), median


def _random(loss: Loss, seed: int, trials: int) -> None:
    loss(_at(np.random.default_rng(seed + 1).random((trials, len(LOWER)))))


def _ours(config: rdide_jax.Config, loss: Loss, seed: int, trials: int) -> None:
    options = {"integer": INTEGER, "log": LOG, "cache": True, "vectorized": True, "config": config}
    budget = trials + config.size_for(len(LOWER)) - 1
    rdide_jax.run_python(loss, LOWER, UPPER, seed, max_evaluations=budget, **options)


def _study(make_sampler: Callable[[Any, int], Any], loss: Loss, seed: int, trials: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        settings = [
            trial.suggest_int(str(place), int(low), int(high), log=bool(log))
            if whole
            else trial.suggest_float(str(place), low, high, log=bool(log))
            for place, (low, high, whole, log) in enumerate(
                zip(LOWER, UPPER, INTEGER, LOG, strict=True)
            )
        ]
        return loss(np.array([settings]))[0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=make_sampler(optuna.samplers, seed)).optimize(objective, trials)


SOLVERS = {
    "extended": partial(_ours, rdide_jax.extended()),
    "RDIDESampler": partial(_study, lambda _, seed: rdide_jax.optuna.RDIDESampler(seed=seed)),
    "TPE": partial(_study, lambda theirs, seed: theirs.TPESampler(seed=seed)),
    "random": _random,
}


def regrets(
    solve: Any, loss: Loss, ends: tuple[float, float], seed: int, trials: int
) -> np.ndarray:
    """After each trial."""
    seen: list[float] = []

    def watched(settings: np.ndarray) -> np.ndarray:
        seen.extend(values := loss(settings))
        return values

    solve(watched, seed, trials)
    least = np.minimum.accumulate(np.pad(seen, (0, trials), "edge")[:trials])
    return 100 * np.maximum(least - ends[0], 0) / (ends[1] - ends[0])


def main() -> None:
    parser = Parser(prog="benchmarks.tuning", description=__doc__)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL")
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--tasks", nargs="+", type=whole_number(1), default=range(1, 19), help="by their codes")
    add("--runs", type=whole_number(1), default=3, help="on each task")
    add("--trials", type=int, choices=TRIALS, default=TRIALS[-1])
    add("--first-seed", type=whole_number(0), default=100, help="tuning uses lower ones")
    options = parser.parse_args()
    if not options.model.is_file():
        parser.error(f"There is no file {options.model}. See --help for where it is published.")
    tasks = {code: read_task(options.model, code) for code in options.tasks}
    ends = {code: best_and_median(loss) for code, loss in tasks.items()}
    seeds, rows = range(options.first_seed, options.first_seed + options.runs), []
    stages = [count for count in TRIALS if count <= options.trials]
    for name in options.solvers:
        runs = [
            regrets(SOLVERS[name], loss, ends[code], 100 * seed + code, options.trials)
            for code, loss in tasks.items()
            for seed in seeds
        ]
        rows.append([name, *(f"{np.mean(runs, axis=0)[count - 1]:.1f}" for count in stages)])
        note(" ".join(rows[-1]))
    print(table(["mean regret after", *map(str, stages)], rows))
    print(f"\n{in_one_line(machine('optuna', 'onnxruntime'))}")


if __name__ == "__main__":
    main()
