"""Rank tests, as Derrac et al. (2011) advise. Losses have axes (configuration, problem, run)."""

import numpy as np

LEVEL = 0.05


def marks(losses: np.ndarray) -> np.ndarray:
    """ "+" where a configuration's losses are lower than the first's, "-" if higher, else "="."""
    from scipy import stats  # here, because importing it takes longer than many runs

    p_values, is_lower = np.ones(losses[1:].shape[:2]), np.zeros(losses[1:].shape[:2], bool)
    for config, problem in np.ndindex(p_values.shape):
        own, first = stats.rankdata(losses[[config + 1, 0], problem]).reshape(2, -1)
        if np.ptp([own, first]) > 0:
            p_values[config, problem] = stats.mannwhitneyu(own, first).pvalue
            is_lower[config, problem] = own.mean() < first.mean()
    others = np.where(holm(p_values), np.where(is_lower, "+", "-"), "=")
    return np.concatenate([np.full((1, losses.shape[1]), ""), others])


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
