"""RDIDE: differential evolution that learns its crossover rate by the replicator equation."""

from importlib import import_module as _import_module
from typing import Any as _Any

from rdide_jax import problems
from rdide_jax._algorithms.costly.algorithm import costly
from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.rdide.variants import differential, published
from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.ask_tell import ask, init, step, tell
from rdide_jax._api.covariance import covariance
from rdide_jax._api.many import run_many
from rdide_jax._api.plain_python import resume_python, run_python
from rdide_jax._api.problem import Problem
from rdide_jax._api.run import resume, run
from rdide_jax._api.saving import load, save
from rdide_jax._plots import plot_convergence, plot_crossover_rates, plot_front, plot_searches
from rdide_jax._problem.status import Status
from rdide_jax._run.history import History
from rdide_jax._run.result import Result
from rdide_jax._state.config import Config
from rdide_jax._state.state import State
from rdide_jax._study.compare import compare
from rdide_jax._study.comparison import Comparison
from rdide_jax._study.ecdf import plot_ecdf

__version__ = "0.5.0"

__all__ = [
    "Comparison",
    "Config",
    "History",
    "Problem",
    "Result",
    "Solver",
    "State",
    "Status",
    "ask",
    "compare",
    "costly",
    "covariance",
    "differential",
    "extended",
    "init",
    "load",
    "plot_convergence",
    "plot_crossover_rates",
    "plot_ecdf",
    "plot_front",
    "plot_searches",
    "problems",
    "published",
    "resume",
    "resume_python",
    "rivals",
    "run",
    "run_many",
    "run_python",
    "save",
    "step",
    "tell",
]


def __getattr__(name: str) -> _Any:
    """These are imported at their first use: the adapters load other libraries, and the rivals
    are built on the names above.
    """
    if name in ("optuna", "rivals", "scipy"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
