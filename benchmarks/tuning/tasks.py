"""The tasks: two kinds of recorded training runs, and BBOB's formulas in five variables."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.quality.meter import FUNCTIONS, SUITES, TARGETS

# Batch size, learning rate, momentum, weight decay, layers, units and dropout.
_LOWER = np.array([16, 1e-4, 0.1, 1e-5, 1, 64, 0])
_UPPER = np.array([512, 0.1, 0.99, 0.1, 5, 1024, 1])
_INTEGER = np.array([True, False, False, False, True, True, False])
_LOG = np.array([True, True, False, False, False, True, False])
_EPOCHS, _ACCURACY = 52, 1
_SAMPLES, _REFINEMENTS = 2000, 12
_BBOB_DIMENSION = 5

Loss = Callable[[np.ndarray], np.ndarray]  # of rows of settings


class Task(NamedTuple):
    loss: Loss
    score: Callable[[np.ndarray], np.ndarray]  # of the least losses so far
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    log: np.ndarray

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The settings that lie so far along each range."""
        ends = np.array([self.lower - self.integer / 2, self.upper + self.integer / 2])
        ends[:, self.log] = np.log(ends[:, self.log])
        points = ends[0] + shares * (ends[1] - ends[0])
        points[:, self.log] = np.exp(points[:, self.log])
        return np.clip(np.where(self.integer, points.round(), points), self.lower, self.upper)


def lcbench(model: Path) -> Iterator[Task]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)

    def loss(code: int, settings: np.ndarray) -> np.ndarray:
        inputs = {
            "x_cat": np.full((len(settings), 1), code, np.int32),
            "x_cont": np.insert(settings, 0, _EPOCHS, axis=1).astype(np.float32),
        }
        return -session.run(None, inputs)[0][:, _ACCURACY].astype(float)

    for code in range(1, 19):
        task = Task(partial(loss, code), np.asarray, _LOWER, _UPPER, _INTEGER, _LOG)
        yield task._replace(score=partial(_regret, *_best_and_median(task)))


def tables() -> Iterator[Task]:
    """A setting is a place in each list of values, and its loss the mean of the recorded runs."""
    from hpo_benchmarks import HPOBench

    shape = np.array([len(values) for values in HPOBench.search_space.values()])
    for name in HPOBench.available_dataset_names:
        runs = HPOBench(name)._dataset  # a call would give one run at random
        keys = ("".join(map(str, places)) for places in itertools.product(*map(range, shape)))
        table = -np.array([np.mean(runs[key]["val_acc"]) for key in keys]).reshape(shape)
        score = partial(_regret, table.min(), np.median(table))
        yield Task(partial(_look_up, table), score, 0.0 * shape, shape - 1.0, shape > 0, shape < 0)


def bbob(instance: int) -> Iterator[Task]:
    none = np.zeros(_BBOB_DIMENSION, bool)
    for function in FUNCTIONS:
        problem, least, lower, upper, _ = SUITES["bbob"](function, instance, _BBOB_DIMENSION)
        yield Task(partial(_call, problem), partial(_reached, least), lower, upper, none, none)


def _best_and_median(task: Task) -> tuple[float, float]:
    """From random settings, and then ever closer ones around the best of those."""
    rng = np.random.default_rng(0)
    shares = rng.random((_SAMPLES, len(task.lower)))
    values = task.loss(task.at(shares))
    median = np.median(values)
    for width in np.geomspace(0.3, 0.003, _REFINEMENTS):
        parents = shares[np.argsort(values)[:20]].repeat(_SAMPLES // 80, axis=0)
        new = np.clip(parents + width * rng.normal(size=parents.shape), 0, 1)
        shares = np.concatenate([shares, new])
        values = np.concatenate([values, task.loss(task.at(new))])
    return values.min(), median


def _regret(best: float, median: float, least: np.ndarray) -> np.ndarray:
    return 100 * np.maximum(least - best, 0) / (median - best)


def _reached(optimum: float, least: np.ndarray) -> np.ndarray:
    return 100 * (least[:, None] - optimum <= TARGETS).mean(axis=1)


def _look_up(table: np.ndarray, settings: np.ndarray) -> np.ndarray:
    return table[tuple(settings.astype(int).T)]


def _call(problem: Any, points: np.ndarray) -> np.ndarray:
    return np.array(problem(points.tolist()))
