"""The code that runs beside the user's functions, which may be in another process.

It is sent there by value. So it imports neither JAX nor this package, and leaves it to the caller
to check what the functions return.
"""

import copy
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

_STOPPED = "The objective or a constraint raised StopIteration. Only a callback may, to end a run."
_ORPHAN_CHECK_SECONDS = 1


class RawCall:
    """Calls some of `functions` at one item, which is `(x, (key or None, their names))`."""

    def __init__(self, functions: dict[str, Callable[..., Any]], args: tuple[Any, ...]) -> None:
        self.functions, self.args = functions, args

    def __call__(self, item: tuple[Any, tuple[Any, tuple[str, ...]]]) -> list[Any]:
        x, (key, names) = item
        returned = []
        try:
            for name in names:
                own = x if len(names) == 1 else copy.deepcopy(x)  # each may write to its x
                keys = (key,) if name == "fn" and key is not None else ()
                returned.append(self.functions[name](own, *keys, *self.args))
        except StopIteration as error:  # `map` would take it for the end of its items
            raise RuntimeError(_STOPPED) from error
        return returned


def _own_store() -> dict[str, Any]:
    """A function that is sent by value has new globals each time, so they can keep nothing."""
    return vars(multiprocessing.current_process()).setdefault("rdide_jax", {})


def start_worker(pickled_call: bytes) -> None:
    _own_store()["pickled"] = pickled_call
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent ends it
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_ORPHAN_CHECK_SECONDS)
    os._exit(1)


def load_in_worker() -> None:
    store = _own_store()
    if "call" not in store:
        store["call"] = pickle.loads(store.pop("pickled"))


def call_in_worker(item: Any, dumps: Callable[[Any], bytes]) -> Any:
    load_in_worker()  # the pool replaces a worker that leaks memory, unannounced
    try:
        return _own_store()["call"](item)
    except Exception as error:
        try:
            pickle.loads(dumps(error))
        except Exception:  # it would break the pool, and its traceback would be lost
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise
