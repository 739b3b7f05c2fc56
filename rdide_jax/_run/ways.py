"""Which runs a CPU does best as a native kernel, which one after another, and which in groups."""

from collections.abc import Sequence
from math import inf

from rdide_jax._batch.cores import Gains
from rdide_jax._jax import cost
from rdide_jax._problem.objective import Evaluator, Objective
from rdide_jax._state.config import Config
from rdide_jax._state.user_code import work_of

# Set on `benchmarks.objectives`.
_MOST_NUMBERS = 2**16  # in one array of a generation. XLA spreads a larger one over its threads
# Of one objective, and of all. The time to compile a kernel grows with the square of its length.
_MOST_EQUATIONS, _MOST_EQUATIONS_IN_ALL = 250, 1000
# In the products for one point. With more, the libraries gain from seeing the whole batch at once.
# That counts for less if the runs of a batch are in different searches, and so waste much.
_MOST_MULTIPLICATIONS, _MOST_IF_RUNS_DIVERGE = 1500, 15_000
_GROUP = 32  # runs that a core takes together, where that pays


def gains_of(config: Config, objectives: Sequence[Evaluator]) -> Gains:
    """Choose the way for a program that evaluates any one of these objectives."""
    whole = [objective for objective in objectives if isinstance(objective, Objective)]
    if len(whole) < len(objectives):
        return Gains(obstacle="its evaluations are spread over devices")
    work, own = cost.joined(objective.work for objective in whole), work_of(config)
    both = cost.joined([work, own])
    if both.calls_back:  # one call for all the runs costs Python no more than a call for one
        return Gains(obstacle=f"it has {both.calls_back}, which needs the host")
    quick = all(objective.is_cheap for objective in whole)
    gains = Gains(lanes=1, quick=quick, may_call_back=both.checks)
    if config.algorithm.traits.is_model_based:
        return gains._replace(obstacle=f"{config.algorithm.traits.title} fits a large model")
    diverges = config.algorithm.traits.pauses
    multiplications = max(objective.work.multiplications for objective in whole)
    largest = max(work.largest * config.population_size, own.largest)
    limits = {
        "multiplications for a point": (
            multiplications,
            _MOST_IF_RUNS_DIVERGE if diverges else _MOST_MULTIPLICATIONS,
        ),
        "numbers in one array": (largest, _MOST_NUMBERS),
        "operations in its trace": (
            work.equations,
            min(_MOST_EQUATIONS * len(whole), _MOST_EQUATIONS_IN_ALL),
        ),
    }
    has_products, is_large, _ = (found > most for found, most in limits.values())
    causes = [f"it has {both.needs_library}, which calls a library"] * bool(both.needs_library)
    causes += ["it has a run-time check, which calls Python"] * both.checks
    causes += [
        f"it has {found:,.0f} {what}, and the limit is {most:,}"
        for what, (found, most) in limits.items()
        if found > most
    ]
    if not causes:
        return gains._replace(kernel=True)
    # Outside a kernel, an operation or a loop's turn costs little more for many runs than for one.
    # But a group waits for its slowest run, and for the slowest of the objective's own loops.
    waits = both.needs_library or both.operations == inf or (diverges and not work.loops)
    in_groups = not is_large and (has_products or not waits)
    return gains._replace(
        lanes=_GROUP if in_groups else 1, only_in_a_batch=True, obstacle="; ".join(causes)
    )
