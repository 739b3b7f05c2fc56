"""The kinds of epoch that `extended` restarts among. An epoch is the life of one population."""

from typing import NamedTuple


class Kind(NamedTuple):
    gaussian: bool
    # An epoch ends after `patience + patience_per_variable * D` generations without progress.
    patience: int
    patience_per_variable: int
    # The rest concerns Gaussian epochs.
    widest: float = 1.0  # the first deviation is log-uniform in this range, in half-widths
    narrowest: float = 1.0
    from_best: bool = False  # start at the first population's best, not at its elite's mean
    pace: float = 1.0  # scales all learning rates; slow learning acts like a larger population


KINDS = {
    "differential": Kind(gaussian=False, patience=200, patience_per_variable=10),
    "fast": Kind(True, 30, 2, widest=0.4, narrowest=0.4),
    "patient": Kind(True, 100, 2, widest=0.4, narrowest=0.4, pace=0.2),
    "local": Kind(True, 30, 2, widest=0.15, narrowest=0.015, from_best=True),
}
DEFAULT_SCHEDULE = ("fast", "differential", "patient", "local", "local", "local")


def first_position(schedule: tuple[str, ...], has_x0: bool) -> int:
    """A run with `x0` begins with an epoch that builds on its best starting point."""
    for name in ("local", "differential") if has_x0 else ():
        if name in schedule:
            return len(schedule) - 1 - schedule[::-1].index(name)
    return 0
