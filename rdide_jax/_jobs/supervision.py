"""Runs that the host drives in segments: for plain Python, callbacks, time limits and saves."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import jax
import numpy as np

from rdide_jax._jax.progress import finish_progress, show_progress
from rdide_jax._problem.options import Options
from rdide_jax._problem.status import Status
from rdide_jax._run.plan import Loop, Plan
from rdide_jax._run.recheck import Verdict
from rdide_jax._run.result import Result
from rdide_jax._state.trial_table import trimmed
from rdide_jax._storage.format import encode
from rdide_jax._storage.identity import code_digests
from rdide_jax._storage.journal import Journal

_SEGMENT_SECONDS = 0.2  # long beside the cost of a call, and short for one who has pressed Ctrl-C
_BETWEEN_CALLS = 0.5  # the least seconds from a save to one within a generation


class Runner(Protocol):
    """A run in progress. An exception in any method leaves it at the end of some generation."""

    plan: Plan
    resumer: str  # the public function that goes on from its state
    allows_edits: bool  # of `fn` during a job, if its saved points keep their values

    @property
    def loop(self) -> Loop: ...

    @property
    def status(self) -> int: ...

    @property
    def nfev(self) -> int: ...

    def restart(self, loop: Loop) -> None:
        """Go on from here, and compile whatever that needs."""

    @property
    def calls_in_hand(self) -> int:
        """Those that have ended, of a generation that has not."""

    def advance(self, generations: int, meanwhile: Callable[[], float] | None = None) -> float:
        """Run at least one generation, and at most so many. Returns any seconds spent compiling.

        Between calls of plain Python, it calls `meanwhile`, and again within the seconds returned.
        """

    def result(self, status: int | None, with_history: bool = True) -> Result:
        """Make the result. Without a status, the run has come to its own end."""

    def agreed(self, decision: tuple[int, int]) -> tuple[int, int]:
        """The first process's, in a run that spans several. Their clocks differ."""

    def digests(self) -> dict[str, str]:
        """Digest the parts of the problem that a state does not show."""

    def beside_state(self) -> dict[str, Any]:
        """What else a checkpoint must hold, for the next two methods."""

    def take_up(self, saved: dict[str, Any]) -> None:
        """The run goes on from this checkpoint."""

    def verdict_on(self, saved: dict[str, Any]) -> Verdict | None:
        """Whether a checkpoint's points still have their values; None if it has none to try."""


@contextlib.contextmanager
def losing_nothing(
    so_far: Callable[[], tuple[Any, str]], save: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Save at the end, however it comes. An exception carries `so_far()`: a result, and a note."""
    is_saving = False
    try:
        yield
        is_saving = True
        save()
    except BaseException as error:
        vars(error)["partial_result"], note = so_far()
        error.add_note(note)
        try:
            if not (is_saving and isinstance(error, Exception)):
                save()
        except Exception as failure:  # it must not take the place of the first exception
            error.add_note(f"The checkpoint could not be saved: {failure}")
        raise


def supervise(runner: Runner, options: Options) -> Result:
    first, journal = runner.loop, None
    if options.checkpoint is not None:
        digests = runner.digests() | code_digests([first.state.config])
        journal = Journal(
            options.checkpoint, options.checkpoint_seconds, digests, [first.state.layout.size]
        )
        saved = journal.later_than(first.state, runner.verdict_on, runner.allows_edits)
        first = _continued(first, saved, runner.plan)
        runner.take_up(saved)
    runner.restart(first)

    def so_far() -> tuple[Result, str]:
        return runner.result(Status.INTERRUPTED), (
            f"The run's {runner.nfev:,} finished evaluations are in this exception's "
            f"`partial_result`; give its `state` to rdide_jax.{runner.resumer}."
        )

    def save() -> None:
        if journal is not None:
            journal.write(_content(runner))

    with losing_nothing(so_far, save):
        status = _watch(runner, options, journal)
    with losing_nothing(so_far):  # the polish comes after the save
        result = runner.result(status)
    if options.progress:
        finish_progress()
    return result


def _watch(runner: Runner, options: Options, journal: Journal | None) -> int | None:
    """Returns the status of a run that was ended from outside."""
    limit = np.inf if options.max_seconds is None else float(options.max_seconds)
    if options.callback is not None:
        runner.result(runner.status, with_history=False)  # to compile before the clock starts
    began, generations, checked = time.monotonic(), 1, False
    saves = None if journal is None else _Saves(runner, journal)
    while runner.status == Status.RUNNING:
        before = time.monotonic()
        compiling = runner.advance(generations, saves.meanwhile if saves else None)
        began, now = began + compiling, time.monotonic()
        if options.progress:
            show_progress(runner.nfev / int(runner.plan.stop.max_evaluations))
        ending = Status.RUNNING
        if options.callback is not None and _asks_to_stop(options.callback, runner):
            ending = Status.STOPPED_BY_CALLBACK
        seconds = min(_SEGMENT_SECONDS, began + limit - time.monotonic())
        if seconds <= 0:
            ending = ending or Status.MAX_SECONDS
        if saves is not None and not (ending or runner.status):
            if not checked:  # so that an aux which cannot be saved is refused at once
                checked = bool(encode({"aux": runner.loop.state.aux}))
            seconds = min(seconds, saves.after_a_generation())
        if options.callback is None:
            fitting = generations * seconds / max(now - before - compiling, 1e-6)
            generations = int(min(max(fitting, 1), 8 * generations, 2**20))
        status, generations = runner.agreed((ending, generations))
        if status and not runner.status:
            return status
    return None


class _Saves:
    """Both methods save if that is due, and return the seconds until it next may be."""

    def __init__(self, runner: Runner, journal: Journal) -> None:
        self._runner, self._journal = runner, journal
        self._saved = runner.nfev, runner.calls_in_hand

    def after_a_generation(self) -> float:
        if self._journal.seconds_left <= 0:
            self._journal.write(_content(self._runner))
            self._saved = self._runner.nfev, self._runner.calls_in_hand
        return self._journal.seconds_left

    def meanwhile(self) -> float:
        if self._saved == (self._runner.nfev, self._runner.calls_in_hand):
            return np.inf
        left = max(self._journal.seconds_left, _BETWEEN_CALLS - self._journal.age)
        return left if left > 0 else max(self.after_a_generation(), _BETWEEN_CALLS)


def _asks_to_stop(callback: Callable[[Result], Any], runner: Runner) -> bool:
    try:
        return bool(callback(runner.result(runner.status, with_history=False)))
    except StopIteration:
        return True


def _content(runner: Runner) -> dict[str, Any]:
    loop, recorder = runner.loop, runner.plan.recorder
    state = replace(loop.state, trials=loop.state.trials and trimmed(loop.state.trials))
    content = {"state": state, **runner.beside_state()}
    if recorder is None:
        return content
    rows = int(loop.recorded) // recorder.stride + 1
    table = jax.tree.map(lambda column: np.asarray(column)[:rows], loop.table)
    return content | {"history": (recorder.stride, int(loop.recorded), table)}


def _continued(first: Loop, content: dict[str, Any], plan: Plan) -> Loop:
    """The saved loop. Its history goes on too, if it was thinned in the same way."""
    if not content:
        return first
    functions = first.state.config.functions  # the user's own, which are never saved
    state = replace(content["state"], config=replace(content["state"].config, functions=functions))
    stride, recorded, saved = content.get("history", (None, 0, None))
    if plan.recorder is None or plan.recorder.stride != stride:
        return first._replace(state=state)
    table = jax.tree.map(
        lambda blank, part: np.concatenate([part, blank])[: len(blank)], first.table, saved
    )
    return Loop(state, np.int32(recorded), table)
