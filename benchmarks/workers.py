"""Worker processes: the rate that two give, and the time to start them, beside SciPy's."""

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_CALL_SECONDS, _REPEATS = 0.05, 5


def busy(x: np.ndarray) -> float:
    """It computes, and does not sleep, so that the workers compete for the cores."""
    end = time.process_time() + _CALL_SECONDS
    while time.process_time() < end:
        pass
    return float(x @ x)


def waiting(x: np.ndarray) -> float:
    """As a function does that runs another program, or asks a server."""
    time.sleep(_CALL_SECONDS)
    return float(x @ x)


def uneven(x: np.ndarray, log: Path) -> float:
    """It takes from one to six seconds, and adds them to the log."""
    seconds = 1 + 5 * np.random.default_rng(x.view(np.uint64)).random()
    time.sleep(seconds)
    with log.open("a") as file:
        print(seconds, file=file)
    return float(np.abs(x - 1).sum())


def quick(x: np.ndarray) -> float:
    return float(x @ x)


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(repeats))


def main() -> None:
    # Imported here, or SciPy's workers, which import this module, would pay for JAX.
    from scipy import optimize

    import rdide_jax
    from rdide_jax._cli.report import in_one_line, machine, table

    def ours(fn: Callable[..., float], budget: int, workers: int | None) -> None:
        options = {"config": rdide_jax.extended(), "max_evaluations": budget, "workers": workers}
        rdide_jax.run_python(fn, [-5] * 10, 5, 0, **options)

    def theirs(workers: int) -> None:
        options = {"maxiter": 0, "popsize": 1, "polish": False, "updating": "deferred"}
        optimize.differential_evolution(quick, [(-5, 5)] * 10, workers=workers, **options)

    multiprocessing.set_start_method("spawn")
    ours(quick, 360, None)  # to compile
    gains = [
        _seconds(lambda fn=fn: ours(fn, 360, None)) / _seconds(lambda fn=fn: ours(fn, 360, 2))
        for fn in (busy, waiting)
    ]
    starts = [
        _seconds(lambda: ours(quick, 12, 2), _REPEATS) - _seconds(lambda: ours(quick, 12, None)),
        _seconds(lambda: theirs(2), _REPEATS) - _seconds(lambda: theirs(1)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        log, config = Path(folder, "seconds"), rdide_jax.costly(4)
        options = {"args": (log,), "config": config, "max_evaluations": 100, "workers": 4}
        whole = _seconds(lambda: rdide_jax.run_python(uneven, [-5] * 7, 5, 0, **options))
        share = np.loadtxt(log).sum() / (4 * whole)
    rows = [
        ["times the serial rate, over 360 calls that compute for 50 ms", f"{gains[0]:.2f}"],
        ["the same, for calls that wait for 50 ms", f"{gains[1]:.2f}"],
        ["seconds to start and end them", f"{starts[0]:.2f}"],
        ["the same for SciPy's, with spawn", f"{starts[1]:.2f}"],
        ["share of the time that four are busy with costly(4), over 100 calls", f"{share:.2f}"],
    ]
    print(table(["two workers, but for the last row", ""], rows))
    print(f"\n{in_one_line(machine('loky', 'scipy'))}")


if __name__ == "__main__":
    main()
