"""One worker, as the run's process sees it.

loky starts it, but loky's pool is not used. That pool breaks when any of its processes dies, and
it replaces, unannounced, a process that has grown by 300 MB, as one does that loads a model.
"""

import contextlib
import multiprocessing
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax

from rdide_jax._host.workers import orphans, raw_calls, serving
from rdide_jax._system.extras import import_extra

TIMED_OUT, DIED = "took longer than call_seconds", "ended with the death of their process"
_EXIT_SECONDS = 5  # for an idle worker to flush its files and run its exit handlers
# Those that change what a function computes, or where.
_JAX_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_disable_jit",
    "jax_platforms",
    "jax_num_cpu_devices",
)

Reply = Future[Any]  # what a call has returned, or None if it failed


class Launch(NamedTuple):
    """All that it takes to start a worker."""

    context: Any  # of `multiprocessing`
    dumps: Callable[[Any], bytes]
    pickled_call: bytes
    jax_settings: dict[str, Any]


class WorkerTraceback(Exception):
    """The cause of an exception that has come from a worker."""


class Worker:
    def __init__(self, launch: Launch, note: Callable[[int], None]) -> None:
        """`note` is what `watching_for_orphans` gives."""
        self._launch, self._note = launch, note
        self.pipe, theirs = launch.context.Pipe()
        arguments = theirs, launch.dumps, launch.jax_settings
        self._process = launch.context.Process(target=serving.serve, args=arguments)
        with theirs:
            self._process.start()
        note(self._process.pid)
        self.reply: Reply | None = None  # to the item that it is calling
        self.began: float | None = None  # that call, unless it has ended
        self.is_ready = False

    def load(self) -> None:
        """Send the function. A large one waits here until the worker reads it."""
        self._send(self._launch.pickled_call)

    def takes(self, reply: Reply, item: Any) -> bool:
        if not (self.is_ready and self.reply is None and self._send(self._launch.dumps(item))):
            return False
        self.reply, self.began = reply, time.monotonic()
        return True

    def collect(self, seconds: float | None) -> str | None:
        """Take in what it has sent. Returns why the process must be replaced, if it must."""
        lives = self._process.is_alive()  # its pipe may stay open, in a program that it started
        try:
            while self.pipe.poll():
                self._take_in(self.pipe.recv_bytes())
        except (EOFError, OSError):
            lives = False
        if not (lives or self.is_ready):
            raise RuntimeError("A worker could not load the function: its process has died.")
        if not lives:
            return DIED
        if seconds is None or self.began is None:
            return None
        return TIMED_OUT if time.monotonic() - self.began >= seconds else None

    def _send(self, message: bytes) -> bool:
        try:
            self.pipe.send_bytes(message)
        except OSError:  # it has died through no call's fault, as `collect` will find
            return False
        return True

    def _take_in(self, message: bytes) -> None:
        if message in (serving.READY, serving.ENDED):
            self.is_ready, self.began = True, None
            return
        result, failure = pickle.loads(message)
        reply, self.reply = self.reply, None
        if failure is None and reply:
            reply.set_result(result)
            return
        error, text = failure
        error.__cause__ = WorkerTraceback(f"\n{text}")
        if reply is None:
            raise RuntimeError(f"A worker could not load the function: {error!r}") from error
        reply.set_exception(error)


def close(workers: list[Worker], kill: bool) -> None:
    """End them and all that they have started. Unless told to `kill`, let the idle ones exit."""
    processes = [worker._process for worker in workers]
    programs = [program for process in processes for program in orphans.started_by(process.pid)]
    try:
        idle = [one for one in workers if not kill and one.is_ready and one.reply is None]
        deadline = time.monotonic() + _EXIT_SECONDS
        for worker in [one for one in idle if one._send(b"")]:
            # Not `join`, which waits for a pipe that the worker's programs may have inherited.
            while worker._process.is_alive() and time.monotonic() < deadline:
                time.sleep(0.005)
    finally:
        orphans.end([process.pid for process in processes if process.is_alive()], programs)
        for worker in workers:
            worker._process.join()
            worker._note(-worker._process.pid)
            worker.pipe.close()


@contextlib.contextmanager
def watching_for_orphans() -> Iterator[Callable[[int], None]]:
    """A function to call with each worker's process id, and at its end with the negative."""
    command = [sys.executable, "-P", orphans.__file__]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, start_new_session=True) as watcher:

        def note(number: int) -> None:
            assert watcher.stdin is not None
            with contextlib.suppress(OSError):  # someone has killed it
                watcher.stdin.write(b"%+d\n" % number)

        try:
            yield note
        finally:
            watcher.kill()  # a fork of the user's may hold its input open


def read_launch(call: raw_calls.RawCall, needs_loky: bool) -> Launch:
    """Choose how to start workers. Without loky, they take only importable functions."""
    values = ((name, getattr(jax.config, name, None)) for name in _JAX_SETTINGS)
    settings = {name: getattr(own, "value", own) for name, own in values if own is not None}
    if not (needs_loky or find_spec("loky")):
        context = multiprocessing.get_context("spawn")
        return Launch(context, pickle.dumps, pickle.dumps(call), settings)
    loky, cloudpickle = (import_extra(name, "workers") for name in ("loky", "cloudpickle"))
    for module in (raw_calls, serving):  # or each worker would import JAX with them
        cloudpickle.register_pickle_by_value(module)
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
    return Launch(loky.backend.get_context(method), cloudpickle.dumps, pickled, settings)
