"""Several objectives, beside pymoo's methods and Optuna's samplers.

quality: the hypervolume that at most 100 returned points lack, in percent of the true front's, on
  14 of pymoo's problems. Every other variable is mirrored, so that a pull towards one side of the
  box gains nothing. The objectives are scaled to the true front's range; the reference is at 1.1.
solver: the same for a `Solver`. Random search shows what filling the front achieves by itself.
optuna: the same measure after 100 trials, on small problems.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

PROBLEMS: dict[str, dict[str, int]] = {
    **{name: {} for name in ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6")},
    "dtlz1": {"n_var": 7},
    "dtlz2": {"n_var": 12},
    "dtlz3": {"n_var": 12},
    **{name: {"n_var": 12, "n_obj": 2} for name in ("wfg2", "wfg4", "wfg9")},
    **{name: {} for name in ("mw1", "mw2", "mw3")},
}
SMALL_PROBLEMS: dict[str, dict[str, int]] = {
    **{name: {"n_var": 5} for name in ("zdt1", "zdt2", "zdt3")},
    **{name: {"n_var": 6, "n_obj": 2} for name in ("dtlz2", "wfg4", "wfg9")},
}
BUDGETS, _TRIALS, _SIZE = (3000, 20_000), 100, 100


class Mirrored(Problem):
    def __init__(self, name: str, options: dict[str, int]) -> None:
        own = self.own = get_problem(name, **options)
        super().__init__(own.n_var, own.n_obj, own.n_ieq_constr, xl=own.xl, xu=own.xu)
        front = _true_front(name, own)
        self._least, self._width = front.min(axis=0), np.ptp(front, axis=0)
        self._whole = self._volume(front)

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        x = np.where(np.arange(self.n_var) % 2, self.xl + self.xu - x, x)
        self.own._evaluate(x, out)

    def part(self, name: str, x: np.ndarray) -> np.ndarray:
        self._evaluate(x, out := {})
        rows = np.column_stack(out[name]) if isinstance(out[name], list) else out[name]
        return rows.reshape(len(x), -1)

    def lacking(self, values: np.ndarray) -> float:
        return 100 * (1 - self._volume(values) / self._whole) if len(values) else 100.0

    def _volume(self, values: np.ndarray) -> float:
        return moocore.hypervolume((values - self._least) / self._width, ref=1.1)


def _true_front(name: str, problem: Any) -> np.ndarray:
    if name.startswith("zdt"):
        return problem._calc_pareto_front(2000)
    if not name.startswith("wfg"):
        parts = 2000 if problem.n_obj == 2 else 99
        rays = get_reference_directions("das-dennis", problem.n_obj, n_partitions=parts)
        return problem._calc_pareto_front(rays)
    share = np.linspace(0, 1, 2000)  # pymoo would draw WFG's fronts at random
    shape = np.sin(share * np.pi / 2), np.cos(share * np.pi / 2)
    if name == "wfg2":
        shape = 1 - shape[1], 1 - share * np.cos(5 * np.pi * share) ** 2
    return moocore.filter_dominated(np.column_stack(shape) * [2, 4])


def _hill_climber(size: int) -> rdide_jax.Solver:
    def init(key: Any, box: Any, points: Any, scores: Any) -> Any:
        best = jnp.lexsort(scores)[0]
        return points[best], [part[best] for part in scores], points.std(axis=0)

    def ask(key: Any, memory: Any) -> Any:
        x, _, step = memory
        return x + step * jax.random.normal(key, (size, x.size)), memory

    def tell(key: Any, memory: Any, points: Any, scores: Any) -> Any:
        x, score, step = memory
        both = [jnp.append(new, old) for new, old in zip(scores, score, strict=True)]
        best = jnp.lexsort(both)[0]
        step *= jnp.where(best < size, 1.2, 0.7)
        return jnp.vstack([points, x])[best], [part[best] for part in both], step

    return rdide_jax.Solver(init, ask, tell, size)


def _random_search(size: int) -> rdide_jax.Solver:
    def ask(key: Any, box: Any) -> Any:
        return box[0] + (box[1] - box[0]) * jax.random.uniform(key, (size, box[0].size)), box

    return rdide_jax.Solver(lambda key, box, *_: box, ask, lambda key, box, *_: box, size)


def ours(
    problem: Mirrored, seed: int, config: Any = None, budgets: Any = BUDGETS
) -> list[np.ndarray]:
    fn, options = partial(problem.part, "F"), {"vectorized": True, "objectives": problem.n_obj}
    options |= {"constraints": partial(problem.part, "G")} if problem.n_ieq_constr else {}
    state = rdide_jax.run_python(
        fn, problem.xl, problem.xu, seed, config=config, max_evaluations=50, **options
    ).state
    fronts = []
    for budget in budgets:
        state = rdide_jax.resume_python(fn, state, max_evaluations=budget, **options).state
        fronts.append(state.front.fun[: state.front.size])
    return fronts


def _theirs(name: str) -> Any:
    from pymoo.algorithms.moo import gde3, nsga2, sms

    return {"NSGA-II": nsga2.NSGA2, "GDE3": gde3.GDE3, "SMS-EMOA": sms.SMSEMOA}[name](_SIZE)


def _pymoo(name: str, problem: Mirrored, seed: int) -> list[np.ndarray]:
    fronts = []

    def note_front(algorithm: Any) -> None:
        if len(fronts) < len(BUDGETS) and algorithm.evaluator.n_eval >= BUDGETS[len(fronts)]:
            fronts.append(algorithm.opt.get("F")[algorithm.opt.get("feas")])

    minimize(problem, _theirs(name), ("n_eval", BUDGETS[-1]), seed=seed, callback=note_front)
    return fronts


def _study(make: Callable[[Any, int], Any], problem: Mirrored, seed: int) -> list[np.ndarray]:
    import optuna

    def objective(trial: optuna.Trial) -> list[float]:
        ranges = enumerate(zip(problem.xl, problem.xu, strict=True))
        x = [trial.suggest_float(f"x{place}", *ends) for place, ends in ranges]
        return problem.part("F", np.array([x]))[0].tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=make(optuna.samplers, seed), directions=["minimize"] * 2)
    study.optimize(objective, _TRIALS)
    return [np.array([trial.values for trial in study.best_trials])]


class Contest(NamedTuple):
    problems: dict[str, dict[str, int]]
    budgets: tuple[int, ...]
    solvers: dict[str, Callable[[Mirrored, int], list[np.ndarray]]]


CONTESTS = {
    "quality": Contest(
        PROBLEMS,
        BUDGETS,
        {"extended": ours}
        | {name: partial(_pymoo, name) for name in ("NSGA-II", "GDE3", "SMS-EMOA")},
    ),
    "solver": Contest(
        PROBLEMS,
        BUDGETS,
        {
            "hill climber": partial(ours, config=_hill_climber(10)),
            "random search": partial(ours, config=_random_search(10)),
        },
    ),
    "optuna": Contest(
        SMALL_PROBLEMS,
        (_TRIALS,),
        {
            "RDIDESampler": partial(
                _study, lambda _, seed: rdide_jax.optuna.RDIDESampler(seed=seed)
            ),
            "TPE": partial(_study, lambda theirs, seed: theirs.TPESampler(seed=seed)),
            "NSGA-II": partial(_study, lambda theirs, seed: theirs.NSGAIISampler(seed=seed)),
        },
    ),
}


def compare(contest: Contest, solvers: list[str] | None, seeds: range) -> str:
    problems, rows = [Mirrored(*entry) for entry in contest.problems.items()], []
    for name in solvers or contest.solvers:
        solve = contest.solvers[name]
        lacks = [[list(map(one.lacking, solve(one, seed))) for seed in seeds] for one in problems]
        for budget, means in zip(contest.budgets, np.mean(lacks, axis=1).T, strict=True):
            rows.append([f"{budget:,}", name, *(f"{lack:.1f}" for lack in (means.mean(), *means))])
            note(" ".join(rows[-1]))
    return table(["evaluations", "", "mean", *contest.problems], rows)


def main() -> None:
    parser = Parser(prog="benchmarks.fronts", description=__doc__)
    parser.add_argument("part", choices=CONTESTS)
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--runs", type=whole_number(1), default=3, help="on each problem")
    parser.add_argument("--first-seed", type=whole_number(0), default=101, help="tune below it")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    print(compare(CONTESTS[options.part], options.solvers, seeds))
    print(f"\n{in_one_line(machine('pymoo', 'moocore', 'optuna'))}")


if __name__ == "__main__":
    main()
