"""How many runs at once to try next, and when to stop."""

from collections.abc import Sequence
from typing import NamedTuple

GROWTH = 8
_LEAST_GAIN = 1.1
_LONG_CALL = 0.5  # seconds. A generation then far outweighs its launches, so more runs gain nothing


class Step(NamedTuple):
    runs: int
    rate: float
    seconds: float  # of one call
    peak_bytes: int | None


def reason_to_stop(steps: Sequence[Step], memory: float) -> str | None:
    """`memory` is the bytes that a program may take."""
    last = steps[-1]
    if (last.peak_bytes or 0) * GROWTH > memory:
        return "more runs would not fit in memory"
    # Two steps, since a CPU's rate dips where it first shares the work among its cores.
    earlier, recent = [step.rate for step in steps[:-2]], [step.rate for step in steps[-2:]]
    if earlier and max(recent) < _LEAST_GAIN * max(earlier):
        return "the rate levelled off"
    return f"a call took over {_LONG_CALL} s" if last.seconds > _LONG_CALL else None


def runs_to_compare(steps: Sequence[Step]) -> int:
    """Those of the best rate, unless a slower contender would then take very long."""
    short = [step for step in steps if step.seconds <= _LONG_CALL] or steps[:1]
    return max(short, key=lambda step: step.rate).runs
