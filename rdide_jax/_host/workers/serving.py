"""What a worker does: it loads the user's functions, and calls them at one item after another.

This module is sent there by value. So it imports neither JAX nor this package.
"""

import contextlib
import gc
import multiprocessing
import os
import pickle
import random
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

READY, ENDED = b"ready", b"ended"  # the first follows loading, and the second each call
_ORPHAN_SECONDS = 10


def serve(pipe: Any, dumps: Callable[[Any], bytes], jax_settings: dict[str, Any]) -> None:
    """Answer each item with `ENDED`, and then with a result, or an error and its traceback."""
    if hasattr(os, "setsid"):
        os.setsid()  # which marks all that it starts, even after it has crashed
    signal.signal(signal.SIGINT, lambda *_: None)  # the run's process ends it
    _configure_jax(jax_settings)
    try:
        pickled = pipe.recv_bytes()
        try:
            call = pickle.loads(pickled)
        except BaseException as error:
            pipe.send_bytes(dumps((None, _portable(error, dumps))))
            return
        del pickled
        _seed_generators_anew()
        pipe.send_bytes(READY)
        while item := pipe.recv_bytes():
            result, failure = None, None
            try:
                result = call(pickle.loads(item))
            except BaseException as error:
                failure = _portable(error, dumps)
            pipe.send_bytes(ENDED)
            try:
                reply = dumps((result, failure))
            except Exception as error:
                reply = dumps((None, _portable(error, dumps)))
            pipe.send_bytes(reply)
            del result, reply
    except (EOFError, OSError):  # the run was killed. `orphans.py` finds its children through it
        time.sleep(_ORPHAN_SECONDS)
    finally:
        # Or it would wait at its exit for a pool that stays open, as joblib's does.
        for child in multiprocessing.active_children():
            child.terminate()


def _configure_jax(settings: dict[str, Any]) -> None:
    """JAX reads the environment if it is imported later."""
    os.environ.update({name.upper(): str(value) for name, value in settings.items()})
    if "jax" in sys.modules:
        for name, value in settings.items():
            with contextlib.suppress(RuntimeError):  # the script has set it, and JAX has started
                sys.modules["jax"].config.update(name, value)


def _portable(error: BaseException, dumps: Callable[[Any], bytes]) -> tuple[BaseException, str]:
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}"), text
    return error, text


def _seed_generators_anew() -> None:
    """Seed those of NumPy and Python, which are copies and would repeat in every worker."""
    numpy = sys.modules.get("numpy.random")
    for item in gc.get_objects():
        if issubclass(type(item), random.Random):
            item.seed()
        elif numpy and issubclass(type(item), numpy.BitGenerator):
            item.state = type(item)().state
