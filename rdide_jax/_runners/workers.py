"""Processes that call the user's functions, and outlive calls that hang or crash.

Each process is a pool of its own. A pool is broken by the death of any of its processes, and all
the calls that it has in hand are then lost.
"""

import multiprocessing
import pickle
import sys
import time
import traceback
import warnings
from collections import Counter, deque
from collections.abc import Callable
from concurrent import futures
from functools import partial
from importlib.util import find_spec
from typing import Any

from rdide_jax._base.extras import import_extra
from rdide_jax._base.native.cores import core_count
from rdide_jax._runners import raw_calls

_MOST_ON_WINDOWS = 60  # it can wait for only 63 things at once, and a pool needs three for itself
_TIMED_OUT, _DIED = "took longer than call_seconds", "ended with the death of their process"

Reply = futures.Future[Any]  # what a call has returned, or None if it failed


class Workers:
    """A context manager. Calling it with items gives what `call` returns, or None where it failed.

    Args:
        count: of processes, or -1 for one on each core.
        needs_loky: otherwise Python's own pool will do, which takes only importable functions.
    """

    def __init__(
        self, call: raw_calls.RawCall, count: int, seconds: float | None, needs_loky: bool = True
    ) -> None:
        if count == -1:
            count = min(core_count(), _MOST_ON_WINDOWS if sys.platform == "win32" else sys.maxsize)
        self.count: int | None = count
        self._seconds = seconds
        self._queue: deque[tuple[Reply, Any]] = deque()
        self._new_pool, self._dumps = _pools(call, needs_loky)
        self._workers: list[_Worker] = []
        self._failures: Counter[str] = Counter()
        self._calls = 0

    def __enter__(self) -> "Workers":
        try:
            for _ in range(self.count or 0):  # they start while the first generation compiles
                self._workers.append(_Worker(self._new_pool()))
        except BaseException:
            self._close(kill=True)
            raise
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._close(kill=kind is not None)
        if self._failures and kind is None:
            message = f"{self._describe_failures()}. Those points ranked worst."
            warnings.warn(message, RuntimeWarning, stacklevel=_outside_the_package())

    def __call__(self, items: list[Any]) -> list[Any]:
        replies = [self._enqueue(item) for item in items]
        while self._queue or any(worker.reply for worker in self._workers):
            for reply in self._serve():
                reply.result()  # an exception ends the others
            self._wait()
        return [reply.result() for reply in replies]

    def submit(self, item: Any) -> Reply:
        reply = self._enqueue(item)
        self._serve()
        return reply

    def wait(self, awaited: list[Reply]) -> None:
        while not any(reply.done() for reply in awaited):
            self._wait()
            self._serve()

    def refuse_if_all_failed(self) -> None:
        """After a whole batch, that can only mean that something is wrong."""
        if self._failures.total() == self._calls > 0:
            mend = ", or raise call_seconds" if _TIMED_OUT in self._failures else ""
            raise RuntimeError(
                f"The whole first batch failed. {self._describe_failures()}. Check that the "
                f"function works in a process of its own{mend}."
            )

    def _enqueue(self, item: Any) -> Reply:
        self._queue.append((reply := futures.Future[Any](), item))
        return reply

    def _serve(self) -> list[Reply]:
        """Take in the calls that have ended, which are returned, and give out new ones."""
        ended = []
        for number, worker in enumerate(self._workers):
            reply = worker.reply
            if failure := worker.collect(self._seconds):
                worker.close(kill=True)
                self._workers[number] = _Worker(self._new_pool())
                if reply:
                    self._failures[failure] += 1
                    reply.set_result(None)
            elif self._queue and worker.takes(*self._queue[0], self._dumps):
                self._queue.popleft()
            ended += [reply] if reply and reply.done() else []
        self._calls += len(ended)
        return ended

    def _wait(self) -> None:
        """Until a call ends or is overdue, or a process that is needed has started."""
        calling = [worker for worker in self._workers if worker.reply]
        awaited = [one.future for one in (self._workers if self._queue else calling) if one.future]
        timeout = None
        if self._seconds is not None and calling:
            timeout = max(min(one.began for one in calling) + self._seconds - time.monotonic(), 0)
        futures.wait(awaited, timeout, futures.FIRST_COMPLETED)

    def _describe_failures(self) -> str:
        counts = " and ".join(f"{count:,} {reason}" for reason, count in self._failures.items())
        return f"{self._failures.total():,} of {self._calls:,} calls failed: {counts}"

    def _close(self, kill: bool) -> None:
        for worker in self._workers:
            worker.close(kill or worker.future is not None)


class _Worker:
    def __init__(self, pool: Any) -> None:
        self.pool, self.began = pool, 0.0
        self.reply: Reply | None = None  # to the item that it is calling
        # Starting and importing come first, and do not count as part of a call.
        self.future: futures.Future[Any] | None = pool.submit(raw_calls.load_in_worker)
        self._has_started = False

    def takes(self, reply: Reply, item: Any, dumps: Callable[[Any], bytes]) -> bool:
        if self.future is not None:
            return False
        try:
            self.future = self.pool.submit(raw_calls.call_in_worker, item, dumps)
        except (
            futures.BrokenExecutor
        ) as error:  # it died while it was idle, through no call's fault
            self.future = futures.Future()
            self.future.set_exception(error)
            return False
        self.reply, self.began = reply, time.monotonic()
        return True

    def collect(self, seconds: float | None) -> str | None:
        """Take in a call that has ended. Returns why the process must be replaced, if it must."""
        if self.future is None:
            return None
        if not self.future.done():
            if seconds is None or self.reply is None:
                return None
            return _TIMED_OUT if time.monotonic() - self.began >= seconds else None
        error = self.future.exception()
        if error is not None and not self._has_started:
            raise RuntimeError(f"A worker could not load the function: {error!r}") from error
        if isinstance(error, futures.BrokenExecutor) and error.__cause__ is None:
            return _DIED
        if self.reply and error is not None:
            self.reply.set_exception(error)
        elif self.reply:
            self.reply.set_result(self.future.result())
        self.future, self.reply, self._has_started = None, None, True
        return None

    def close(self, kill: bool) -> None:
        if isinstance(self.pool, futures.ProcessPoolExecutor):
            for process in list((self.pool._processes or {}).values()) * kill:
                process.kill()
            self.pool.shutdown()
        else:
            self.pool.shutdown(kill_workers=kill)  # and the processes that those have started


def _outside_the_package() -> int:
    """The stack level of the user's own call."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), start=1)
    inside = (
        level
        for level, (frame, _) in frames
        if frame.f_globals.get("__name__", "").startswith("rdide_jax.")
    )
    return max(inside) + 1


def _pools(call: Any, needs_loky: bool) -> tuple[Callable[[], Any], Callable[[Any], bytes]]:
    """What makes a pool of one process that holds `call`, and what pickles for it."""
    if not (needs_loky or find_spec("loky")):
        options = (
            multiprocessing.get_context("spawn"),
            raw_calls.start_worker,
            (pickle.dumps(call),),
        )
        return partial(futures.ProcessPoolExecutor, 1, *options), pickle.dumps
    loky, cloudpickle = (import_extra(name, "workers") for name in ("loky", "cloudpickle"))
    cloudpickle.register_pickle_by_value(raw_calls)  # or each worker would import JAX with it
    method = "loky"  # it never forks, and does not run the user's script again
    try:
        pickled = cloudpickle.dumps(call)
    except Exception as error:
        # A function that uses a lock or an open file of its script can still be found by name.
        try:
            pickled, method = pickle.dumps(call), "loky_init_main"
        except Exception:
            raise TypeError(
                f"With workers, the function and its args are sent to other processes, but they "
                f"cannot be pickled: {error}. Make that object inside the function."
            ) from error
    pool = partial(
        loky.ProcessPoolExecutor,
        1,
        context=loky.backend.get_context(method),
        initializer=raw_calls.start_worker,
        initargs=(pickled,),
    )
    return pool, cloudpickle.dumps
