"""The checkpoint that a long job keeps up to date, and goes on from."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import folder, store
from rdide_jax._checkpoint.format import encode
from rdide_jax._checkpoint.identity import RULES, differences_between
from rdide_jax._core.state import State
from rdide_jax._domain.ranges import Range

_SECONDS = Range("checkpoint_seconds", 0, np.inf)


class Journal:
    """`problem` has a digest for each part of the problem that a state does not show."""

    def __init__(self, path: str | os.PathLike[str], seconds: Any, problem: dict[str, str]) -> None:
        store.check_writable(path)
        self.path, self.problem, self._seconds = path, problem, float(_SECONDS.read(seconds))
        self._saved_at = time.monotonic()

    @property
    def age(self) -> float:
        """Of the last save, in seconds."""
        return time.monotonic() - self._saved_at

    @property
    def seconds_left(self) -> float:
        """Until the next save is due."""
        return self._seconds - self.age

    def write(self, content: dict[str, Any]) -> None:
        description, arrays = encode(content)
        store.write(self.path, description | {"problem": self.problem}, arrays)
        self._saved_at = time.monotonic()

    def read(self, wanted: str, like: PyTree = None) -> tuple[dict[str, Any], list[str]]:
        """What it holds, which is nothing at first, and the parts of the problem that differ."""
        if not store.holds_checkpoint(self.path):
            return {}, []
        try:
            content, problem = folder.read(self.path, like)
        except ValueError as error:
            error.add_note("If it is the checkpoint of a different problem, choose another path.")
            raise
        if wanted not in content:
            raise self.refusal(["the kind of run"])
        changed = [
            part for part, digest in self.problem.items() if problem.get(part, digest) != digest
        ]
        self.problem = problem | self.problem
        return content, changed

    def later_than(
        self, state: State, has_problem_of: Callable[[Any], bool | None]
    ) -> dict[str, Any]:
        """What it holds, if that is `state`'s own run and no less far along. Another is refused.

        `has_problem_of(content)` evaluates saved points again. If it cannot tell, the digests do.
        """
        content, changed = self.read("state", state.layout)
        if not content:
            return {}
        saved = content["state"]
        if differences := differences_between(state, saved):
            raise self.refusal(differences)
        lead = int(saved.generation) - int(state.generation)
        if lead < 0 or not (lead or np.array_equal(saved.values, state.values, equal_nan=True)):
            return {}
        if not (lead or "calls" in content):  # whoever resumes from this state has checked the rest
            return {} if changed else content
        if changed in ([], ["fn"]) and (verdict := has_problem_of(content)) is not None:
            changed = [] if verdict else ["fn"]
        if changed and lead:
            raise self.refusal(changed)
        return {} if changed else content

    def refusal(self, parts: list[str]) -> ValueError:
        names = ", ".join(_IN_WORDS.get(part, part) for part in parts)
        return ValueError(
            f"checkpoint={str(Path(self.path))!r} belongs to a different problem; it differs in "
            f"{names}. It was left as it is: choose another path, or delete it. To go on from a "
            "run's checkpoint all the same, resume from rdide_jax.load(path)."
        )


_IN_WORDS = {
    "fn": "fn, its constraints, its args or the data that they read",
    RULES: "the stopping rules, record, history, polish or keep_state",
}
