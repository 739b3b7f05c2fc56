"""The names under which classes and their fields are stored. They never change.

Each list of names goes with a class's fields in order, so the code is free to rename either. The
classes of a search's memory are listed by that search.
"""

from rdide_jax._base.ranking import Score
from rdide_jax._compose.extended import Extended
from rdide_jax._compose.front.filling import Filling
from rdide_jax._compose.front.scalarisation import Scalarisation
from rdide_jax._compose.front.searches import SearchTradeoffs
from rdide_jax._compose.front.solver import SolverTradeoffs
from rdide_jax._compose.front.tradeoffs import Scalarised
from rdide_jax._compose.kinds import KINDS
from rdide_jax._compose.schedule import Portfolio
from rdide_jax._compose.step_sizes import Correction
from rdide_jax._core.archive import Archive, Front
from rdide_jax._core.assessment import Assessment, Witness
from rdide_jax._core.config import Config, Extension
from rdide_jax._core.host_state import CachedState
from rdide_jax._core.patience import LastGain
from rdide_jax._core.relaxation import Slack
from rdide_jax._core.replicator import Replicator, Replicators
from rdide_jax._core.state import State, Trials
from rdide_jax._core.trial_table import TrialTable
from rdide_jax._domain.cache import Answer
from rdide_jax._domain.space import LogScale, Space, Spread
from rdide_jax._lifecycle.history import History, Row
from rdide_jax._lifecycle.result import Result
from rdide_jax._solvers.custom.solver import Custom
from rdide_jax._solvers.rdide.differential import Differential
from rdide_jax._solvers.searches.ending import Progress
from rdide_jax._solvers.surrogate.costly import Costly, Study
from rdide_jax._solvers.surrogate.observations import Observations

_STATE = (
    "members values violations generations evaluations settings learned age space stream "
    "best-member best-score first-best slack pending asked fault layout aux archive assessment "
    "last-gain trials"
)
STORED: dict[type, str] = {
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
    Scalarised: "pursuit: portfolio aim filling",
    Scalarisation: "aim: origin scale number",
    Filling: "filling: crossover moves rounds",
    Archive: "archive: members values alive gaps source violation sample sampled",
    Front: "front: x fun size",
    Costly: "costly:",
    Study: "study: seen starts started",
    Observations: "observations: points values limits violations numbers lags taken",
    Extension: "extension: learning-rate schedule archive-share give-up",
    Space: "space: lower upper integer categorical log spread",
    Spread: "spread: origin step unbounded",
    LogScale: "log-scale: mask centre box anchors anchor-values",
    Score: "score: value violation",
    Replicator: "replicator: weights tried won",
    Slack: "slack: tolerance allowance kinds",
    Portfolio: "portfolio: memories position fresh spent informed start start-score "
    "sizes violations residuals roughness contracted last-span starts log-weights correction",
    Correction: "correction: factors rounds",
    Assessment: "assessment: candidate due batches mean squares doubt same-epoch draw witness",
    Witness: "witness: key value",
    LastGain: "last-gain: member score first-value nfev idle median",
    TrialTable: "trial-table: x fun violation failed aux size",
    Progress: "progress: level idle",
    Answer: "answer: value inequalities equalities aux",
    Row: "history-table: nit nfev fun violation crossover-probabilities search hypervolume "
    "scale-probabilities mutation-probabilities",
    History: "history: crossover-rates nit nfev fun violation crossover-probabilities search "
    "schedule hypervolume scale-factors scale-probabilities mutations mutation-probabilities",
    Result: "result: x fun violation success status nfev njev nit history state aux front trials",
} | {kind: names for entry in KINDS.values() for kind, names in entry.search.stored.items()}
