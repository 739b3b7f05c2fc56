"""Rank tests, as Derrac et al. (2011) advise. Losses have axes (configuration, problem, run)."""

import math
from collections.abc import Sequence

import numpy as np

LEVEL = 0.05


def marks(losses: np.ndarray, are_paired: Sequence[bool]) -> np.ndarray:
    """ "+" where a configuration's losses are lower than the first's, "-" if higher, else "=".

    Each problem is judged by itself. Its runs `are_paired` if each has an instance of its own.
    """
    found = np.full(losses.shape[:2], "")
    for problem, is_paired in enumerate(are_paired):
        first, *others = losses[:, problem]
        test = _signed_rank if is_paired else _rank_sum
        p_values, leads = np.array([test(own, first) for own in others]).reshape(-1, 2).T
        found[1:, problem] = np.where(holm(p_values), np.where(leads > 0, "+", "-"), "=")
    return found


def can_decide(configs: int, runs: int, is_paired: bool) -> bool:
    """Whether a configuration that wins every run gets a mark."""
    orders = 2 ** min(runs, 64) if is_paired else math.comb(2 * runs, runs)
    return orders >= 2 * (configs - 1) / LEVEL


def _rank_sum(own: np.ndarray, first: np.ndarray) -> tuple[float, float]:
    """The p-value, and a number that is positive if `own` are the lower."""
    from scipy import stats  # here, because importing it takes longer than many runs

    own, first = stats.rankdata([own, first]).reshape(2, -1)
    if np.ptp([own, first]) == 0:
        return 1, 0
    return stats.mannwhitneyu(own, first).pvalue, first.mean() - own.mean()


def _signed_rank(own: np.ndarray, first: np.ndarray) -> tuple[float, float]:
    """As `_rank_sum`, by Wilcoxon's test, on relative differences: instances differ in scale."""
    from scipy import stats

    own, first = own[own != first], first[own != first]
    if not len(own):
        return 1, 0
    with np.errstate(invalid="ignore"):
        sizes = np.nan_to_num(abs(first - own) / (abs(first) + abs(own)), nan=1)
    # Ties are broken by the runs' order, which favours neither side and keeps the test exact.
    leads = np.where(own < first, 1, -1) * stats.rankdata(sizes, "ordinal")
    return stats.wilcoxon(leads).pvalue, leads.sum()


def holm(p_values: np.ndarray) -> np.ndarray:
    """Which are significant, if the chance of any false finding is to be at most `LEVEL`."""
    order = np.argsort(p_values, axis=None)
    passes = p_values.ravel()[order] <= LEVEL / np.arange(p_values.size, 0, -1)
    return np.logical_and.accumulate(passes)[np.argsort(order)].reshape(p_values.shape)


def friedman(losses: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The mean ranks by median loss, and the test's p-value where it has one."""
    from scipy import stats

    ranks = stats.rankdata(median(losses), axis=0)
    can_test = len(ranks) > 2 and ranks.shape[1] > 1 and np.ptp(ranks, axis=0).any()
    return ranks.mean(axis=1), float(stats.friedmanchisquare(*ranks).pvalue) if can_test else None


def median(losses: np.ndarray) -> np.ndarray:
    """Over the runs. Between -inf and inf, it is inf."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.median(losses, axis=-1), nan=np.inf, posinf=np.inf, neginf=-np.inf)
