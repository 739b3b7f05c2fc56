"""The usual picture of a comparison. It needs the `plot` extra."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rdide_jax._study.comparison import Comparison
from rdide_jax._study.tables import one_line
from rdide_jax._system.extras import import_extra

# Okabe and Ito's colours suit the colour-blind, and the markers suit print.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black"
_MARKERS = "osD^vPX*<>"
_POINTS = 400


def plot_ecdf(
    comparison: Comparison, *, ax: Any = None, problems: Sequence[str] | None = None
) -> Any:
    """Draw the share of targets reached against evaluations, and return the figure.

    This is the empirical distribution (ECDF) of the run times, over all problems, runs and
    `comparison.targets`. Each configuration has a line, and the legend lists the best first.

    Args:
        ax: Matplotlib axes to draw on. By default a new figure is made.
        problems: the names of those to include. By default it is all.

    >>> configs = {"NP = 20": rdide_jax.published(20), "NP = 50": rdide_jax.published(50)}
    >>> problems = [rdide_jax.problems.make("F9", 5, key=0)]
    >>> comparison = rdide_jax.compare(configs, problems, range(10), progress=False)
    >>> rdide_jax.plot_ecdf(comparison).savefig("ecdf.pdf")
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(
            f"plot_ecdf takes what compare returns, but got a {type(comparison).__name__}."
        )
    names = (
        comparison.problems
        if problems is None
        else [problems]
        if isinstance(problems, str)
        else problems
    )
    if not names or not set(names) <= set(comparison.problems):
        raise ValueError(f"problems must be a list of {comparison.problems}, but is {problems!r}.")
    chosen = [name in names for name in comparison.problems]
    runs = list(itertools.compress(comparison._runs, chosen))
    times = np.sort(comparison.evaluations[:, chosen].reshape(len(comparison.configs), -1))
    last = max(own.budget for own in runs)
    grid = np.geomspace(max(min(times.min(), last) / 2, 1), last, _POINTS)
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    lines = []
    for number, own in enumerate(times):
        style = {
            "color": _COLOURS[number % len(_COLOURS)],
            "marker": _MARKERS[number % len(_MARKERS)],
        }
        marked = np.arange(_POINTS - 1 - 9 * (number % 7), 0, -_POINTS // 6)
        shares = np.searchsorted(own, grid, side="right") / len(own)
        lines += ax.step(grid, shares, where="post", markevery=marked, ms=4.5, lw=1.4, **style)
    order = np.argsort(-np.isfinite(times).mean(axis=1), kind="stable")
    legend = ax.legend([lines[n] for n in order], ["."] * len(order), loc="best", frameon=False)
    for text, number in zip(legend.get_texts(), order, strict=True):
        lines[number].set_label(comparison.configs[number])
        text.set(text=one_line(comparison.configs[number]), parse_math=False, usetex=False)
    ax.set(xscale="log", xlim=(grid[0], last), ylim=(0, 1.02))
    ax.set(xlabel="evaluations", ylabel="share of targets reached")
    ax.grid(alpha=0.25, linewidth=0.6)
    return ax.figure
