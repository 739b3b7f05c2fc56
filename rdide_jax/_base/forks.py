"""JAX's threads do not survive a fork, so a forked process would wait for them for ever."""

import os

from jax._src import xla_bridge

_forked_after_jax_started = False


def refuse_forked_process() -> None:
    if _forked_after_jax_started:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, so a run would hang. "
            'Start processes with spawn, as in multiprocessing.get_context("spawn").Pool(). To '
            "spread the calls of one run over processes, pass workers to run_python instead."
        )


def _note_fork() -> None:
    global _forked_after_jax_started
    # Read without JAX's lock, which another thread may have held at the fork.
    _forked_after_jax_started = bool(getattr(xla_bridge, "_backends", False))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
