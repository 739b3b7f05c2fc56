"""Ending a worker with all that it has started, also when the run's own process is killed.

As a script, it reads "+pid" for each worker that starts and "-pid" for each that has ended. Its
input closes when the run's process dies, and it then ends those that are left. A thread in each
worker would not do, since a call into C or Fortran can hold Python's lock for ever.
"""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterable
from typing import Any

_GRACE_SECONDS = 2  # for a program to clean up after SIGTERM


def started_by(worker: int) -> list[Any]:
    """List its descendants, and those in its session that have lost their parent."""
    try:
        import psutil
    except ImportError:
        return []
    found = set()
    for pid in psutil.pids() if hasattr(os, "getsid") else [worker]:
        with contextlib.suppress(OSError, psutil.Error):
            if pid == worker or os.getsid(pid) == worker:
                found.add(process := psutil.Process(pid))
                found.update(process.children(recursive=True))
    return [process for process in found if process.pid != worker]


def end(workers: Iterable[int], programs: list[Any]) -> None:
    """Kill these living workers, and end the `programs` that `started_by` has listed.

    Those are asked first. So joblib can remove its files, and `mpirun` can pass the signal on.
    """
    for worker in workers:
        with contextlib.suppress(OSError):
            os.kill(worker, getattr(signal, "SIGKILL", signal.SIGTERM))
    if not programs:
        return
    import psutil

    def lives(process: Any) -> bool:
        with contextlib.suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    for ending in (psutil.Process.terminate, psutil.Process.kill):
        for process in filter(lives, programs):
            with contextlib.suppress(psutil.Error):
                ending(process)
        deadline = time.monotonic() + _GRACE_SECONDS
        while any(map(lives, programs)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _watch() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it has to outlive the run
    workers: set[int] = set()
    for number in map(int, sys.stdin):
        (workers.add if number > 0 else workers.discard)(abs(number))
    end(workers, [program for worker in workers for program in started_by(worker)])


if __name__ == "__main__":
    _watch()
