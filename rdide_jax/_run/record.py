"""The option `record`: how many rows its table needs, and whether those fit."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rdide_jax._jax.pytree import bytes_of
from rdide_jax._problem.layout import Layout
from rdide_jax._problem.objective import Evaluator, outcome_form
from rdide_jax._run.stopping import Stop, plain_budget
from rdide_jax._state.trial_table import TrialTable, rows_of
from rdide_jax._system.memory import in_words

_COPIES = 3  # the loop's, the state's, and the one in the user's structure


def read_record(record: Any, stop: Stop) -> int | None:
    """The rows of the table."""
    if not isinstance(record, bool | np.bool_ | None):
        raise TypeError(f"record must be True or False, but is {record!r}.")
    return plain_budget(stop, "record", "evaluation") if record else None


def form_of_rows(evaluate: Evaluator, size: int, layout: Layout) -> TrialTable:
    """The shapes and dtypes of the rows for a batch of this size."""
    points = jax.ShapeDtypeStruct((size, layout.size), layout.dtype)
    return jax.eval_shape(
        lambda points, outcome: rows_of(points, outcome.score(0), outcome.aux),
        points,
        outcome_form(evaluate, size, layout),
    )


def row_bytes(evaluate: Evaluator, size: int, layout: Layout) -> int:
    return bytes_of(form_of_rows(evaluate, size, layout)) // size


def refuse_large(tables: Iterable[tuple[int, int]], memory: int, runs: int = 1) -> None:
    """`tables` has the rows and the bytes of a row, for each table that a run makes."""
    rows, size = np.sum([(rows, rows * width) for rows, width in tables], axis=0, dtype=float)
    if _COPIES * runs * size > memory:
        raise ValueError(
            f"record=True needs a table of {in_words(runs * size)}, for {runs * rows:,.0f} "
            f"evaluations{f' in {runs:,} runs' * (runs > 1)}. That is too large for the memory "
            f"of {in_words(memory)}, which must hold {_COPIES} copies. Lower max_evaluations, or "
            "use history=True, which keeps a few numbers for each generation."
        )
