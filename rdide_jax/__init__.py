"""RDIDE: differential evolution that learns its crossover rate by the replicator equation."""

from importlib import import_module as _import_module
from typing import Any as _Any

from rdide_jax import problems
from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.costly import costly
from rdide_jax._algorithm.extended import extended
from rdide_jax._algorithm.solver import Solver
from rdide_jax._algorithm.state import State
from rdide_jax._algorithm.variants import differential, published
from rdide_jax._base.status import Status
from rdide_jax._checkpoint.folder import load, save
from rdide_jax._loop.history import History
from rdide_jax._loop.result import Result
from rdide_jax._plots import plot_convergence, plot_crossover_rates, plot_front, plot_searches
from rdide_jax._runners.ask_tell import ask, init, step, tell
from rdide_jax._runners.many import run_many
from rdide_jax._runners.plain_python import resume_python, run_python
from rdide_jax._runners.problem import Problem
from rdide_jax._runners.run import resume, run

__version__ = "0.1.0"

__all__ = [
    "Config",
    "History",
    "Problem",
    "Result",
    "Solver",
    "State",
    "Status",
    "ask",
    "costly",
    "differential",
    "extended",
    "init",
    "load",
    "plot_convergence",
    "plot_crossover_rates",
    "plot_front",
    "plot_searches",
    "problems",
    "published",
    "resume",
    "resume_python",
    "run",
    "run_many",
    "run_python",
    "save",
    "step",
    "tell",
]


def __getattr__(name: str) -> _Any:
    """The adapters are imported at their first use, since each loads another library."""
    if name in ("optuna", "scipy"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
