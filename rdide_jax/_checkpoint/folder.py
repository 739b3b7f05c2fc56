"""Saving and loading states, on Orbax."""

import json
import os
from pathlib import Path
from typing import Any

from rdide_jax._algorithm.state import State
from rdide_jax._base.extras import import_extra
from rdide_jax._base.pytree import PyTree, is_traced
from rdide_jax._checkpoint.format import check_version, decode, encode

_DESCRIPTION = "rdide_jax"


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write a state, single or batched, to the folder `path`. It needs the `checkpoint` extra.

    A checkpoint that is already there is removed only after the new one is complete, so a
    kill at any moment leaves one that opens.

    >>> state = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=500).state
    >>> rdide_jax.save("run", state)
    >>> int(rdide_jax.load("run").nfev)
    500
    """
    ocp = import_extra("orbax.checkpoint", "checkpoint")
    if not isinstance(state, State) or is_traced(state):
        raise TypeError(
            f"save(path, state) takes a State, such as result.state, outside jit and vmap, "
            f"but was given a {'traced ' * is_traced(state)}{type(state).__name__}."
        )
    folder = Path(path).absolute()
    if folder.exists() and not _is_ours(folder):
        raise FileExistsError(
            f"{folder} holds something other than a checkpoint; choose a new path."
        )
    description, arrays = encode(state)
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
    )
    items = {_DESCRIPTION: ocp.args.JsonSave(description), "arrays": ocp.args.PyTreeSave(arrays)}
    with ocp.CheckpointManager(folder, options=options) as manager:
        manager.save((manager.latest_step() or 0) + 1, args=ocp.args.Composite(**items))


def load(path: str | os.PathLike[str], like: PyTree = None) -> State:
    """Read the state that `save` wrote.

    Args:
        path: the folder.
        like: a pytree shaped like the bounds. It is needed only if they hold a class, such as
            an Equinox module or a named tuple, because a checkpoint holds no code.
    """
    ocp = import_extra("orbax.checkpoint", "checkpoint")
    folder = Path(path).absolute()
    if not folder.exists():
        raise FileNotFoundError(f"There is no checkpoint at {folder}.")
    try:
        if not (saves := _saves(folder)):
            raise ValueError("it is not a checkpoint that rdide_jax.save completed")
        description = _read_or_explain(_read_description, saves[-1])
        check_version(description)
        with ocp.PyTreeCheckpointer() as reader:
            arrays = _read_or_explain(reader.restore, saves[-1] / "arrays")
        return decode(description, arrays, like)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"Cannot load {folder}: it is damaged ({error!r}).") from error
    except ValueError as error:
        raise ValueError(f"Cannot load {folder}: {error}.") from error


def _saves(folder: Path) -> list[Path]:
    """The completed saves, oldest first. Orbax gives a save its number by an atomic rename."""
    found = (item.parent for item in folder.glob(f"*/{_DESCRIPTION}"))
    return sorted((save for save in found if save.name.isdigit()), key=lambda save: int(save.name))


def _is_ours(folder: Path) -> bool:
    """Whether `save` made all that is in it. Orbax would delete any other numbered folder."""
    if not folder.is_dir():
        return False
    newest = max((int(save.name) for save in _saves(folder)), default=-1)
    # The save before the newest may be half deleted, and a later one half written.
    ours = {str(newest), str(newest - 1)} | {save.name for save in _saves(folder)}
    return all(
        item.name in ours or "orbax-checkpoint-tmp" in item.name or item.name.startswith(".")
        for item in folder.iterdir()
    )


def _read_description(save: Path) -> Any:
    return json.loads((save / _DESCRIPTION / "metadata").read_text())


def _read_or_explain(read: Any, path: Path) -> Any:
    try:
        return read(path)
    except Exception as error:  # Orbax and TensorStore raise many kinds, Exception itself too
        raise ValueError(f"it is damaged or truncated ({str(error)[:200]})") from error
