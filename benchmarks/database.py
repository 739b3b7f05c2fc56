"""Two processes share one study of the Optuna sampler, through a database server of your own.

URL is as Optuna takes it, such as postgresql+psycopg2://user@localhost/name. Install its driver.
The study is long enough for both the model and `extended` to choose trials, and is then deleted.
"""

import argparse
import json
import multiprocessing
import time
import uuid
from concurrent.futures import ProcessPoolExecutor

import optuna

from rdide_jax._cli.report import in_one_line, machine, table
from rdide_jax.optuna import RDIDESampler

_TRIALS = 150  # for each process
_SECONDS = 0.1


def objective(trial: optuna.Trial) -> float:
    time.sleep(_SECONDS)
    value = sum((trial.suggest_float(name, -5, 5) - 1 / 3) ** 2 for name in "wxyz")
    return value + (trial.suggest_int("layers", 0, 20, step=2) - 14) ** 2 / 10


def work(url: str, name: str) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.load_study(study_name=name, storage=url, sampler=RDIDESampler(seed=0))
    study.optimize(objective, _TRIALS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", metavar="URL")
    url, name = parser.parse_args().url, f"rdide_jax {uuid.uuid4()}"
    study = optuna.create_study(storage=url, study_name=name)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(work, [url] * 2, [name] * 2))
    trials = study.trials
    optuna.delete_study(study_name=name, storage=url)
    notes = [len(json.dumps(note)) for trial in trials for note in trial.system_attrs.values()]
    rows = [
        ["finished trials", sum(trial.state.name == "COMPLETE" for trial in trials)],
        ["different ones", len({str(trial.params) for trial in trials})],
        ["best of the first 100", f"{min(trial.value for trial in trials[:100]):.1e}"],
        ["best of all", f"{min(trial.value for trial in trials):.1e}"],
        ["bytes in the longest note", max(notes)],
    ]
    print(table(["two processes", ""], rows))
    print(f"\n{in_one_line(machine('optuna', 'sqlalchemy'))}")


if __name__ == "__main__":
    main()
