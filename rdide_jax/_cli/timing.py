"""Timing on a machine whose speed drifts."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

_SHORTEST_SAMPLE = 0.25  # seconds. Shorter work is repeated, or waking a thread would outweigh it


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float  # over all threads
    outcome: Any


def time_in_turns(
    works: dict[str, Callable[[], Any]], repeats: int, patience: float = math.inf
) -> dict[str, Timing]:
    """Each work's median time. They take turns, so that a slow spell falls on all alike.

    A work is not repeated once it has had `patience` seconds.
    """
    timings: dict[str, list[Timing]] = {name: [] for name in works}
    for _ in range(repeats):
        for name, work in works.items():
            if sum(timing.seconds for timing in timings[name]) < patience:
                timings[name].append(_sample(work))
    return {
        name: sorted(taken, key=lambda timing: timing.seconds)[(len(taken) - 1) // 2]
        for name, taken in timings.items()
    }


def _sample(work: Callable[[], Any]) -> Timing:
    began, cpu_began, calls = time.perf_counter(), time.process_time(), 0
    while True:
        outcome, calls = work(), calls + 1
        seconds = time.perf_counter() - began
        if seconds >= _SHORTEST_SAMPLE:
            return Timing(seconds / calls, (time.process_time() - cpu_began) / calls, outcome)
