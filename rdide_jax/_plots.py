"""Pictures of a run's history, and of its front. They need the `plot` extra."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from rdide_jax._jax.pytree import take
from rdide_jax._run.history import History
from rdide_jax._run.result import Result
from rdide_jax._system.extras import import_extra

_COLUMNS = 5
# For each replicator in a history, the names of its options.
_OPTIONS: dict[str, Callable[[Any], Sequence[str]]] = {
    "mutation_probabilities": lambda history: history.mutations,
    "scale_probabilities": lambda history: [f"F = {f:g}" for f in history.scale_factors[0]],
    "crossover_probabilities": lambda history: [f"Cr = {r:g}" for r in history.crossover_rates[0]],
}


def plot_crossover_rates(
    result: Result | History, *, ax: Any = None, titles: Sequence[str] = ()
) -> Any:
    """Draw each crossover rate's probability against generations, and return the figure.

    For a batch, the lines are the mean over runs. For axes (problem, run), as `run_many`
    gives, each problem has its own panel. If `differential` learns its mutations or its scale
    factors, those get panels too, which come first.

    Args:
        result: a result made with `history`, or its history.
        ax: Matplotlib axes to draw on, one for each panel. By default a new figure is made.
        titles: one for each problem.

    >>> result = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=5000, history=True)
    >>> rdide_jax.plot_crossover_rates(result).savefig("rates.png")
    """

    def draw(probabilities: str, panel: Any, history: History) -> None:
        shares = getattr(history, probabilities).mean(axis=0)
        for name, share in zip(_OPTIONS[probabilities](history), shares.T, strict=True):
            panel.plot(history.nit.max(axis=0), share, label=name, linewidth=1.2)
        panel.set(xlabel="generation", ylabel="probability", ylim=(0, 1))

    first = _by_problem(result)[0]
    learned = [name for name in _OPTIONS if getattr(first, name) is not None]
    if not learned:
        raise ValueError("A Solver has no replicator to draw; see plot_convergence.")
    varying = [name for name in learned if getattr(first, name).shape[-1] > 1] or learned
    return _draw_panels([partial(draw, name) for name in varying], result, ax, titles)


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
    With several objectives, it draws the hypervolume of the front, which rises.

    Args:
        minimum: the known minimum, to draw the error instead of the value.
        label: the curve's name in the legend.

    The other arguments are those of `plot_crossover_rates`.

    >>> result = rdide_jax.run(jnp.sum, [1, 1], [2, 2], key=0, max_evaluations=5000, history=True)
    >>> rdide_jax.plot_convergence(result, minimum=2).savefig("convergence.png")
    """

    def draw(panel: Any, history: History) -> None:
        name, values = _progress(history, minimum)
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
        evaluations = history.nfev.max(axis=0)
        (line,) = panel.plot(evaluations, median, label=label, linewidth=1.2)
        panel.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        finite = median[np.isfinite(median)]
        falls = history.hypervolume is None
        if falls and (finite > 0).any() and (minimum is not None or (low >= 0).all()):
            panel.set_yscale("log")
        panel.set(xlabel="evaluations", ylabel=name)
        panel.ticklabel_format(axis="x", style="sci", scilimits=(0, 4))

    return _draw_panels([draw], result, ax, titles)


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

    return _draw_panels([draw], result, ax, titles)


def plot_front(result: Result, *, ax: Any = None, labels: Sequence[str] = ()) -> Any:
    """Draw the trade-offs of a run with `objectives`, and return the figure.

    Two objectives give a scatter. More give parallel axes, on which each point is a line. The
    balanced point, `result.x`, is marked. Each run of a batch has a colour of its own.

    Args:
        ax: Matplotlib axes to draw on. By default a new figure is made.
        labels: the objectives' names.

    >>> pair = lambda x: jnp.stack([x[0] ** 2, (x[0] - 2) ** 2])
    >>> result = rdide_jax.run(pair, [-5], [5], key=0, objectives=2, max_evaluations=1000)
    >>> rdide_jax.plot_front(result, labels=["cost", "weight"]).savefig("front.png")
    """
    if not hasattr(result.front, "fun"):
        raise ValueError(
            "The result has no front, or fronts of several shapes; run with objectives."
        )
    assert result.front is not None
    count, sizes = np.shape(result.fun)[-1], np.ravel(result.front.size)
    labels = list(labels) or [f"objective {number}" for number in range(count)]
    if len(labels) != count:
        raise ValueError(f"labels has {len(labels)} names, but the result has {count} objectives.")
    if not sizes.any():
        raise ValueError("The front is empty: no feasible point had finite values.")
    tables = np.asarray(result.front.fun, float).reshape(len(sizes), -1, count)
    fronts = [table[:size] for table, size in zip(tables, sizes, strict=True) if size]
    chosen = np.asarray(result.fun, float).reshape(-1, count)[sizes > 0]
    panel = _new_panels(1, 1)[0] if ax is None else ax
    (_draw_scatter if count == 2 else _draw_parallel_axes)(panel, fronts, chosen, labels)
    return panel.figure


def _draw_scatter(panel: Any, fronts: list[Any], chosen: np.ndarray, labels: list[str]) -> None:
    for front in fronts:
        panel.scatter(*front.T, s=14)
    panel.scatter(*chosen.T, s=90, facecolors="none", edgecolors="black", label="result.x")
    panel.set(xlabel=labels[0], ylabel=labels[1])
    panel.legend(fontsize="small")


def _draw_parallel_axes(
    panel: Any, fronts: list[Any], chosen: np.ndarray, labels: list[str]
) -> None:
    least, most = np.quantile(np.concatenate(fronts), [0, 1], axis=0)
    width = np.where(most > least, most - least, 1)
    for number, front in enumerate(fronts):
        panel.plot(((front - least) / width).T, color=f"C{number}", alpha=0.35, linewidth=0.8)
    line, *_ = panel.plot(((chosen - least) / width).T, color="black", linewidth=2)
    for place, (low, high) in enumerate(zip(least, most, strict=True)):
        panel.vlines(place, 0, 1, color="grey", linewidth=0.8)
        panel.text(place, -0.02, f"{low:.3g}", ha="center", va="top", fontsize="small")
        panel.text(place, 1.02, f"{high:.3g}", ha="center", va="bottom", fontsize="small")
    panel.set(xticks=range(len(labels)), xticklabels=labels, yticks=[], ylim=(-0.1, 1.2))
    panel.margins(x=0.08)
    panel.legend([line], ["result.x"], fontsize="small", loc="upper center", frameon=False)


def _progress(history: History, minimum: float | None) -> tuple[str, np.ndarray]:
    """What to draw against evaluations, and its name."""
    if history.hypervolume is not None:
        if minimum is not None:
            raise ValueError("minimum is for a single value, but the run has several objectives.")
        return "hypervolume", np.where(history.hypervolume > 0, history.hypervolume, np.nan)
    usable = ~np.isnan(np.asarray(history.fun))
    if history.violation is not None:
        usable &= history.violation == 0
    values = np.where(usable, history.fun, np.inf).astype(float) - (minimum or 0)
    return "best value" if minimum is None else "error", values


def _draw_panels(
    draws: list[Callable[[Any, History], None]],
    result: Result | History,
    ax: Any,
    titles: Sequence[str],
) -> Any:
    """Each of `draws` gets a panel for each problem."""
    histories = _by_problem(result)
    count = len(draws) * len(histories)
    panels = (
        _new_panels(count, len(histories) if len(histories) > 1 else count)
        if ax is None
        else np.ravel(ax)
    )
    if len(panels) != count:
        raise ValueError(f"ax has {len(panels)} axes, but the result has {count} panels to draw.")
    for draw, own in zip(draws, np.reshape(panels, (len(draws), -1)), strict=True):
        for panel, history in zip(own, histories, strict=True):
            draw(panel, history)
        for panel, title in zip(own, titles, strict=False):
            panel.set_title(title, fontsize="medium")
        if labels := own[0].get_legend_handles_labels()[1]:
            own[0].legend(fontsize="x-small", ncols=1 + len(labels) // 4, columnspacing=1)
    return panels[0].figure


def _by_problem(result: Any) -> list[History]:
    """Split a result or its history into a history for each problem, with an axis of runs."""
    history = result.history if isinstance(result, Result) else result
    if history is None:
        raise ValueError("The result has no history; run with history=True.")
    if isinstance(history, tuple):
        return [part for entry in history for part in _by_problem(entry)]
    history = jax.device_get(history)
    batch = history.nfev.shape[:-1]
    if len(batch) < 2:
        return [history if batch else take(history, np.newaxis)]
    return _by_problem(tuple(take(history, index) for index in range(batch[0])))


def _new_panels(count: int, columns: int) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    columns = min(columns, _COLUMNS)
    rows = math.ceil(count / columns)
    size = (6, 4) if count == 1 else (3.2 * columns, 2.6 * rows)
    _, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for unused in grid.flat[count:]:
        unused.remove()
    return grid.ravel()[:count]
