"""Saving a state, and loading whatever a folder holds."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdide_jax._api.many import in_structure, stacked
from rdide_jax._jax.pytree import PyTree, is_traced
from rdide_jax._run.result import Result
from rdide_jax._state.state import State
from rdide_jax._storage import folder, store
from rdide_jax._storage.format import encode


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write a state, single or batched, to the folder `path`. It needs the `checkpoint` extra.

    A state that was saved there is removed only after the new one has been read back, so a kill
    at any moment leaves one that opens. The `checkpoint` of a job is never replaced. In a job of
    several processes, process 0 writes, and the call does nothing on the others.

    >>> state = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=500).state
    >>> rdide_jax.save("run", state)
    >>> int(rdide_jax.load("run").nfev)
    500
    """
    if not isinstance(state, State) or is_traced(state):
        raise TypeError(
            f"save(path, state) takes a State, such as result.state, outside jit and vmap, "
            f"but was given a {'traced ' * is_traced(state)}{type(state).__name__}."
        )

    def refuse_a_job(held: dict[str, Any]) -> None:
        if "problem" in held:
            raise FileExistsError(
                f"{Path(path).absolute()} holds the checkpoint of a job, which save would delete. "
                "Choose another path, or delete that folder first."
            )

    store.write(path, *encode({"state": state}), refuse_a_job)


def load(path: str | os.PathLike[str], like: PyTree = None) -> Any:
    """Read what `save` or a `checkpoint` wrote.

    Args:
        path: the folder.
        like: a pytree shaped like the bounds. It is needed only if they hold a class, such as
            an Equinox module or a named tuple, because a checkpoint holds no code.

    Returns:
        A `State`. For `run_many`, the `Result` of the finished runs; if the problems have not
        finished equally many, each field is a tuple with an entry for each. For `compare`, a dict
        with such a result for each configuration's name.

    >>> first = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=500)
    >>> rdide_jax.save("first", first.state)
    >>> int(rdide_jax.resume(jnp.sum, rdide_jax.load("first"), max_evaluations=800).nfev)
    800
    """
    root = store.local_folder(path)
    parts = sorted(filter(store.holds_checkpoint, root.iterdir())) if root.is_dir() else []
    if parts and all("results" in store.description_in(part) for part in parts):
        contents = {part.name: folder.read(part, like)[0] for part in parts}
        return {own.get("name") or name: _results(own) for name, own in contents.items()}
    content = folder.read(path, like)[0]
    return content["state"] if "state" in content else _results(content)


def _results(content: dict[str, Any]) -> Result:
    results = content["results"]
    if "layouts" in content:  # earlier releases kept only flat points
        results = list(map(in_structure, results, content["layouts"]))
    # `compare` keeps its milestones before the history.
    return stacked(
        [
            replace(own, history=own.history[2]) if own and type(own.history) is tuple else own
            for own in results
        ]
    )
