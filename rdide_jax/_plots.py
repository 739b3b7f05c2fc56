"""Pictures of a run's history. They need the `plot` extra."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rdide_jax._base.extras import import_extra
from rdide_jax._base.pytree import take
from rdide_jax._loop.history import History
from rdide_jax._loop.result import Result

_COLUMNS = 5


def plot_crossover_rates(
    result: Result | History, *, ax: Any = None, titles: Sequence[str] = ()
) -> Any:
    """Draw each crossover rate's probability against generations, and return the figure.

    For a batch, the lines are the mean over runs. For axes (problem, run), as `run_many`
    gives, each problem has its own panel.

    Args:
        result: a result made with `history`, or its history.
        ax: Matplotlib axes to draw on, one for each panel. By default a new figure is made.
        titles: one for each panel.

    >>> result = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=5000, history=True)
    >>> rdide_jax.plot_crossover_rates(result).savefig("rates.png")
    """

    def draw(panel: Any, history: History) -> None:
        shares = history.crossover_probabilities.mean(axis=0)
        for rate, share in zip(history.crossover_rates[0], shares.T, strict=True):
            panel.plot(history.nit.max(axis=0), share, label=f"Cr = {rate:g}", linewidth=1.2)
        panel.set(xlabel="generation", ylabel="probability", ylim=(0, 1))

    return _draw_panels(draw, result, ax, titles)


def plot_convergence(
    result: Result | History,
    *,
    minimum: float | None = None,
    label: str | None = None,
    ax: Any = None,
    titles: Sequence[str] = (),
) -> Any:
    """Draw the best value against evaluations, and return the figure.

    For a batch, the line is the median over runs and the band spans the quartiles. The axis is
    logarithmic unless a value is negative; a curve that leaves at the bottom has reached 0.

    Args:
        minimum: the known minimum, to draw the error instead of the value.
        label: the curve's name in the legend.

    The other arguments are those of `plot_crossover_rates`.

    >>> result = rdide_jax.run(jnp.sum, [1, 1], [2, 2], key=0, max_evaluations=5000, history=True)
    >>> rdide_jax.plot_convergence(result, minimum=2).savefig("convergence.png")
    """

    def draw(panel: Any, history: History) -> None:
        usable = ~np.isnan(history.fun)
        if history.violation is not None:
            usable &= history.violation == 0
        values = np.where(usable, history.fun, np.inf).astype(float) - (minimum or 0)
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
        evaluations = history.nfev.max(axis=0)
        (line,) = panel.plot(evaluations, median, label=label, linewidth=1.2)
        panel.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        finite = median[np.isfinite(median)]
        if (finite > 0).any() and (minimum is not None or (low >= 0).all()):
            panel.set_yscale("log")
        panel.set(xlabel="evaluations", ylabel="best value" if minimum is None else "error")
        panel.ticklabel_format(axis="x", style="sci", scilimits=(0, 4))

    return _draw_panels(draw, result, ax, titles)


def plot_searches(result: Result | History, *, ax: Any = None, titles: Sequence[str] = ()) -> Any:
    """Draw which of `extended`'s searches ran when, and return the figure.

    Each search has a row. For a batch, its band is as thick as the share of runs that were in it.
    The arguments are those of `plot_crossover_rates`.

    >>> config = rdide_jax.extended(schedule=["fast", "local"])
    >>> result = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, config=config, history=True)
    >>> rdide_jax.plot_searches(result).savefig("searches.png")
    """

    def draw(panel: Any, history: History) -> None:
        if history.search is None:
            raise ValueError("Only extended() has several searches; run with config=extended().")
        names, ran = (
            list(dict.fromkeys(history.schedule)),
            np.array(history.schedule)[history.search],
        )
        for place, name in enumerate(names):
            reach = 0.45 * (ran == name).mean(axis=0)
            edges = place - reach, place + reach
            panel.fill_between(history.nfev.max(axis=0), *edges, step="post", linewidth=0)
        panel.set_yticks(range(len(names)), names)
        panel.set(xlabel="evaluations", xscale="log", ylim=(len(names) - 0.5, -0.5))

    return _draw_panels(draw, result, ax, titles)


def _draw_panels(
    draw: Callable[[Any, History], None], result: Result | History, ax: Any, titles: Sequence[str]
) -> Any:
    histories = _by_problem(result.history if isinstance(result, Result) else result)
    panels = _new_panels(len(histories)) if ax is None else np.ravel(ax)
    if len(panels) != len(histories):
        raise ValueError(
            f"ax has {len(panels)} axes, but the result has {len(histories)} problems."
        )
    for panel, history in zip(panels, histories, strict=True):
        draw(panel, history)
    for panel, title in zip(panels, titles, strict=False):
        panel.set_title(title, fontsize="medium")
    if labels := panels[0].get_legend_handles_labels()[1]:
        panels[0].legend(fontsize="x-small", ncols=1 + len(labels) // 4, columnspacing=1)
    return panels[0].figure


def _by_problem(history: Any) -> list[History]:
    """One history for each panel, with a leading axis of runs."""
    if history is None:
        raise ValueError("The result has no history; run with history=True.")
    if isinstance(history, tuple):
        return [part for entry in history for part in _by_problem(entry)]
    history = jax.device_get(history)
    batch = history.nfev.shape[:-1]
    if len(batch) < 2:
        return [history if batch else take(history, np.newaxis)]
    return _by_problem(tuple(take(history, index) for index in range(batch[0])))


def _new_panels(count: int) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    size = (6, 4) if count == 1 else (3.2 * columns, 2.6 * rows)
    _, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for unused in grid.flat[count:]:
        unused.remove()
    return grid.ravel()[:count]
