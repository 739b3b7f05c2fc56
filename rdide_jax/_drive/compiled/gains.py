"""Which runs a CPU does better as a native kernel, or one after another, and which as they are."""

from collections.abc import Sequence

from rdide_jax._base import cost
from rdide_jax._base.native.gains import Gains
from rdide_jax._core.config import Config
from rdide_jax._core.user_code import work_of
from rdide_jax._domain.objective import Evaluator, Objective

# Set on `benchmarks.objectives`.
_MOST_NUMBERS = 2**16  # in one array of a generation. XLA spreads a larger one over its threads
# Of one objective, and of all. The time to compile a kernel grows with the square of its length.
_MOST_EQUATIONS, _MOST_EQUATIONS_IN_ALL = 250, 1000
# In the products for one point. With more, the libraries gain from seeing the whole batch at once.
# That counts for less if the runs of a batch are in different searches, and so waste much.
_MOST_MULTIPLICATIONS, _MOST_IF_RUNS_DIVERGE = 1500, 15_000


def gains_of(config: Config, objectives: Sequence[Evaluator]) -> Gains:
    """For a program that evaluates any one of these."""
    whole = [objective for objective in objectives if isinstance(objective, Objective)]
    if len(whole) < len(objectives):  # it is spread over devices
        return Gains()
    work = cost.joined(objective.work for objective in whole)
    is_cheap = all(objective.is_cheap for objective in whole)
    own = work_of(config)
    if work.calls_back or own.calls_back:
        return Gains()  # one call for all the runs costs Python no more than a call for one
    if config.algorithm.is_model_based:
        return Gains(in_turn=True, quick=is_cheap)
    diverges = config.algorithm.pauses
    multiplications = max(objective.work.multiplications for objective in whole)
    if multiplications > (_MOST_IF_RUNS_DIVERGE if diverges else _MOST_MULTIPLICATIONS):
        return Gains(quick=is_cheap)
    is_large = max(work.largest * config.population_size, own.largest) > _MOST_NUMBERS
    is_long = work.equations > min(_MOST_EQUATIONS * len(whole), _MOST_EQUATIONS_IN_ALL)
    return Gains(
        kernel=not (work.needs_library or own.needs_library or is_large or is_long),
        # Outside a kernel, each turn of a loop costs the same for one run as for many.
        in_turn=(diverges or own.needs_library) and not work.loops,
        only_in_a_batch=is_large,
        quick=is_cheap,
    )
