"""Evaluations per second, as rows for JSON and for a table."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rdide_jax._cli.contenders import Case, Entry
from rdide_jax._cli.report import table
from rdide_jax._cli.timing import time_in_turns

Row = dict[str, Any]

_COLUMNS = {
    "solved": ("share_solved", 1, ".0%"),
    "runs solved/s": ("solved_per_second", 1, ",.1f"),
    "x pagmo": ("times_pagmo", 1, ".2f"),
    "cores busy": ("cores_busy", 1, ".2f"),
    "M evaluations/s": ("evaluations_per_second", 1e-6, ",.2f"),
    "share of limit": ("share_of_limit", 1, ".1%"),
    "x evosax": ("times_evosax", 1, ".1f"),
    "compile, s": ("compile_seconds", 1, ".1f"),
    "peak, MB": ("peak_bytes", 1e-6, ",.2f"),
}


def measure(
    case: Case, entries: dict[str, Entry], repeats: int, patience: float = math.inf
) -> list[Row]:
    works = {name: entry.work for name, entry in entries.items()}
    timings = time_in_turns(works, repeats, patience)
    rates = {name: timing.outcome / timing.seconds for name, timing in timings.items()}
    return [
        case._asdict()
        | {
            "contender": name,
            "evaluations": timings[name].outcome,
            "evaluations_per_second": rates[name],
            "evaluations_per_cpu_second": timings[name].outcome / timings[name].cpu_seconds,
            "share_of_limit": rates[name] / rates["limit"] if "limit" in rates else None,
            "times_evosax": rates[name] / rates["evosax"] if "evosax" in rates else None,
            "compile_seconds": entry.compile_seconds,
            "peak_bytes": entry.peak_bytes,
        }
        for name, entry in entries.items()
    ]


def as_table(
    rows: list[Row], heading: str, label: Callable[[Row], str], columns: Sequence[str]
) -> str:
    """A column that no row has a figure for is left out."""
    columns = [name for name in columns if any(row[_COLUMNS[name][0]] is not None for row in rows)]

    def cell(row: Row, column: str) -> str:
        key, unit, form = _COLUMNS[column]
        return "" if row[key] is None else f"{row[key] * unit:{form}}"

    return table(
        [heading, "contender", *columns],
        ([label(row), row["contender"], *(cell(row, name) for name in columns)] for row in rows),
    )
