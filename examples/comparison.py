"""What the two tuning examples share: a table of ours beside Optuna's TPE and random search."""

import numpy as np
import optuna

RIVALS = {"Optuna's TPE": optuna.samplers.TPESampler, "random": optuna.samplers.RandomSampler}


def compare(tune, objective, space, budgets, seeds):
    """Print the table. Return our results, and each method's values with axes (seed, budget).

    `tune(seed, callback=...)` is our run. No method looks at the budget, so one run of the
    largest gives them all. `objective` takes a dict, and `space` holds arguments of `run`.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    results, ours = zip(*(_ours(tune, seed, budgets) for seed in range(seeds)), strict=True)
    best = {"rdide_jax": np.array(ours)}
    for name, sampler in RIVALS.items():
        best[name] = np.array(
            [_study(sampler(seed=seed), objective, space, budgets) for seed in range(seeds)]
        )

    print(f"Best value: mean of {seeds} seeds +- its standard error. Lower is better.")
    print(f"{'trials':<12}" + "".join(f"{budget:>19}" for budget in budgets))
    for name, values in best.items():
        cells = zip(values.mean(0), values.std(0, ddof=1) / seeds**0.5, strict=True)
        print(f"{name:<12}" + "".join(f"{mean:9.4f} +- {error:.4f}" for mean, error in cells))
    return results, best


def _ours(tune, seed, budgets):
    """Only the batches that fit wholly within a budget count."""
    seen = []
    result = tune(seed, callback=lambda result: seen.append((result.nfev, result.fun)))
    spent, values = np.transpose(seen)
    return result, [np.nanmin(values[spent <= budget]) for budget in budgets]


def _study(sampler, objective, space, budgets):
    """A repeated point is free, as it is with `cache=True`, for up to three times the trials."""
    study, known = optuna.create_study(sampler=sampler), {}
    for _ in range(3 * max(budgets)):
        trial = study.ask()
        settings = {name: _suggest(trial, name, space) for name in space["lower"]}
        if (point := tuple(settings.values())) not in known:
            known[point] = float(objective(settings))
        study.tell(trial, np.nan_to_num(known[point], nan=np.inf))
        if len(known) == max(budgets):
            break
    return [np.nanmin(list(known.values())[:budget]) for budget in budgets]


def _suggest(trial, name, space):
    low, high = space["lower"][name], space["upper"][name]
    if space["categorical"][name]:
        return trial.suggest_categorical(name, range(low, high + 1))
    if "integer" in space and space["integer"][name]:
        return trial.suggest_int(name, low, high, log=space["log"][name])
    return trial.suggest_float(name, low, high, log=space["log"][name])
