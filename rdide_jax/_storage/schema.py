"""The names under which classes and their fields are stored. They never change.

They are the schema of a checkpoint's record, which holds all that a user can read. Each list of
names goes with a class's fields in order, so the code is free to rename either. A dash stands for a
field that is not stored. The classes of a search's memory are listed by that search.
"""

import dataclasses
from typing import Any

from rdide_jax._algorithms.costly.algorithm import Costly, Study
from rdide_jax._algorithms.costly.observations import Observations
from rdide_jax._algorithms.extended import schedule
from rdide_jax._algorithms.extended.algorithm import Extended
from rdide_jax._algorithms.extended.kinds import KINDS
from rdide_jax._algorithms.fronts.epochs import SearchTradeoffs, SolverTradeoffs
from rdide_jax._algorithms.fronts.filling import Filling
from rdide_jax._algorithms.fronts.tradeoffs import Scalarisation, Scalarised
from rdide_jax._algorithms.rdide.differential import Differential
from rdide_jax._algorithms.searches import ending
from rdide_jax._algorithms.solver import Custom
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.cache import Answer
from rdide_jax._problem.space import LogScale, Space, Spread
from rdide_jax._run.history import History, Row
from rdide_jax._run.patience import LastGain
from rdide_jax._run.result import Result
from rdide_jax._state.archive import Archive, Front
from rdide_jax._state.assessment import Assessment, Witness
from rdide_jax._state.config import Config, Extension
from rdide_jax._state.relaxation import Slack
from rdide_jax._state.replicator import Replicator, Replicators
from rdide_jax._state.state import CachedState, State, Trials
from rdide_jax._state.trial_table import TrialTable

_STATE = (
    "members values violations generations evaluations settings learned age space stream "
    "best-member best-score first-best slack pending asked fault layout aux archive assessment "
    "last-gain trials tradeoffs -"
)
RECORD: dict[type, str] = {
    State: f"state: {_STATE}",
    CachedState: f"cached-state: {_STATE} cache",
    Trials: "trials: members notes",
    Config: "settings: crossover-rates scale-factors floor batch memory-length extension algorithm "
    "functions",
    Differential: "published: mutations crossover out-of-bounds payoff",
    Replicators: "replicators: crossover scale mutation",
    Custom: "solver:",
    Extended: "extended:",
    SearchTradeoffs: "tradeoffs:",
    SolverTradeoffs: "solver-tradeoffs:",
    Scalarised: "pursuit: aim filling",
    Scalarisation: "aim: origin scale number",
    Filling: "filling: crossover moves rounds",
    Archive: "archive: members values alive gaps source violation sample sampled",
    Front: "front: x fun size",
    Costly: "costly:",
    Study: "study: seen starts started",
    Observations: "observations: points values limits violations numbers lags taken",
    Extension: "extension: learning-rate schedule",
    Space: "space: lower upper integer categorical log spread",
    Spread: "spread: origin step unbounded",
    LogScale: "log-scale: mask centre box anchors anchor-values",
    Score: "score: value violation",
    Replicator: "replicator: weights tried won",
    Slack: "slack: tolerance allowance kinds",
    Assessment: "assessment: candidate due batches mean squares doubt same-epoch draw witness",
    Witness: "witness: key value",
    LastGain: "last-gain: member score first-value nfev idle median",
    TrialTable: "trial-table: x fun violation failed aux size",
    Answer: "answer: value inequalities equalities aux",
    Row: "history-table: nit nfev fun violation crossover-probabilities search hypervolume "
    "scale-probabilities mutation-probabilities",
    History: "history: crossover-rates nit nfev fun violation crossover-probabilities search "
    "schedule hypervolume scale-factors scale-probabilities mutations mutation-probabilities",
    Result: "result: x fun violation success status nfev njev nit history state aux front trials",
}


def stored_fields(kind: Any) -> dict[str, str] | None:
    """Map each stored name to its attribute, for one of our classes."""
    listed = RECORD | schedule.STORAGE.classes | ending.STORED
    for entry in KINDS.values():
        listed |= entry.search.storage.classes
    if kind not in listed:
        return None
    is_dataclass = dataclasses.is_dataclass(kind)
    attributes = (
        [field.name for field in dataclasses.fields(kind)] if is_dataclass else kind._fields
    )
    pairs = zip(listed[kind].rpartition(":")[2].split(), attributes, strict=True)
    return {name: attribute for name, attribute in pairs if name != "-"}
