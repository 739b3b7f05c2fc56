"""The checkpoint that a long job keeps up to date, and goes on from."""

import os
import time
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rdide_jax._jax.pytree import PyTree
from rdide_jax._problem.ranges import Range
from rdide_jax._run.recheck import Verdict
from rdide_jax._state.state import State
from rdide_jax._storage import folder, store
from rdide_jax._storage.format import encode
from rdide_jax._storage.identity import CODE, RULES, VERSIONS, differences_between, versions
from rdide_jax._storage.settings import defaults_in, todays_defaults

_SECONDS = Range("checkpoint_seconds", 0, np.inf)


class DifferentProblem(ValueError):
    """A checkpoint is another job's."""


class Journal:
    """`problem` has a digest for each part of the problem that a state does not show."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        seconds: Any,
        problem: dict[str, str],
        dimensions: Iterable[int],
    ) -> None:
        store.check_writable(path)
        self.path, self.problem, self._seconds = path, problem, float(_SECONDS.read(seconds))
        self._saved_at, self._found = time.monotonic(), store.description_in(path)
        earlier, today = defaults_in(self._found), todays_defaults(dimensions)
        self._defaults = [*(own for own in earlier if own != today), today]
        self._writer = uuid.uuid4().hex  # by which it knows its own saves
        self.has_other_versions = False  # then digests of code, which is traced, tell nothing
        self.is_before_versions = False  # releases that noted none mixed code into other digests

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
        description |= {"problem": self.problem | {VERSIONS: versions()}, "writer": self._writer}
        description["defaults"] = self._defaults
        store.write(self.path, description, arrays, self._refuse_another_job)
        self._saved_at = time.monotonic()

    def _refuse_another_job(self, held: dict[str, Any]) -> None:
        """Refuse to replace the save of a job that has begun in the same folder since."""
        if held != self._found and held.get("writer") != self._writer:
            raise FileExistsError(
                f"Something else has saved to checkpoint={str(Path(self.path))!r} while this job "
                "ran, and that was left as it is. Give each job a path of its own."
            )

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
        self.has_other_versions = problem.get(VERSIONS) != versions()
        self.is_before_versions = VERSIONS not in problem
        self.problem = problem | self.problem
        return content, [part for part in changed if part != CODE or not self.has_other_versions]

    def differences(
        self, changed: list[str], verdict: Callable[[], Verdict | None], edits: bool = False
    ) -> list[str]:
        """Keep those of the `changed` parts that count, given what the saved points say.

        `verdict()` evaluates saved points again. They overrule the digest of `fn` if other versions
        made that, or if `edits` of `fn` are allowed and leave its values exactly as they were.
        """
        may_overrule = changed == ["fn"] and (edits or self.has_other_versions)
        if (changed and not may_overrule) or (found := verdict()) is None:
            return changed
        if found.has_changed:
            return ["fn"]
        return [] if found.agrees or self.has_other_versions else changed

    def later_than(
        self, state: State, verdict_on: Callable[[Any], Verdict | None], edits: bool
    ) -> dict[str, Any]:
        """What it holds, if that is `state`'s own run and no less far along. Another is refused."""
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
        changed = self.differences(changed, lambda: verdict_on(content), edits)
        if changed and lead:
            raise self.refusal(changed)
        return {} if changed else content

    def refusal(self, parts: list[str]) -> DifferentProblem:
        names = ", ".join(dict.fromkeys(_IN_WORDS.get(part, part) for part in parts))
        return DifferentProblem(
            f"checkpoint={str(Path(self.path))!r} belongs to a different problem; it differs in "
            f"{names}. It was left as it is: choose another path, or delete it. To go on from a "
            "run's checkpoint all the same, resume from rdide_jax.load(path)."
        )


_IN_WORDS = {
    **dict.fromkeys(["fn", "args"], "fn, its constraints, its args or the data that they read"),
    CODE: "the functions of config, or the optimiser of polish",
    RULES: "the stopping rules, record, history, polish or keep_state",
}
