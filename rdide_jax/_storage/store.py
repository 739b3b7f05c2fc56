"""A description and named arrays in a folder, safe against a kill at any moment.

Save N is `N/rdide_jax/metadata` (JSON) and `N/arrays` (Orbax). A folder gets its number by a
rename once it has been read back, and loses it by a rename before it is deleted, so a numbered
folder is always whole. Orbax's own manager is not used: it deletes folders that it did not
write, reads paths as patterns, and waits for every process of a job.
"""

import contextlib
import json
import os
import re
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdide_jax._jax.pytree import T
from rdide_jax._system.extras import import_extra

Description = dict[str, Any]
Arrays = dict[str, np.ndarray]

_DESCRIPTION = Path("rdide_jax", "metadata")
_EMPTY = "empty_arrays"  # Orbax refuses these, so the description holds their shapes
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")  # one slash, as pathlib drops the other
_NUMBER = re.compile(r"[1-9][0-9]*")
_TEMPORARY = re.compile(r"[0-9]+\.orbax-checkpoint-tmp(-[0-9a-f]+)?")
# All that a save holds, from this release or an earlier one, and the hidden files that file
# browsers, macOS and network file systems leave.
_PART = re.compile(
    r"(.*/)?(_CHECKPOINT_METADATA|commit_success\.txt|Thumbs\.db|desktop\.ini|\..*)"
    r"|rdide_jax(/metadata)?|arrays"
    r"|arrays/(_METADATA|_sharding|array_metadatas(/process_\d+)?|ocdbt\.process_\d+)"
    r"|arrays/(ocdbt\.process_\d+/)?(manifest\.ocdbt|d(/[0-9a-f]+)?)"
)


def write(
    path: str | os.PathLike[str],
    description: Description,
    arrays: Arrays,
    check: Callable[[Description], None] = lambda _: None,
) -> None:
    """Replace the checkpoint at `path`, unless `check` refuses the description of that one.

    Of several processes, the first writes, and none waits.
    """
    folder = local_folder(path)

    def replace() -> None:
        if held := description_in(folder):
            check(held)
        _write(folder, description, arrays)

    if jax.process_index() == 0:
        _in_turn(folder, replace)


def description_in(path: str | os.PathLike[str]) -> Description:
    """Read the newest save's description. It is empty if there is none that can be read."""
    with contextlib.suppress(IndexError, OSError, ValueError):
        return dict(json.loads((_saves(local_folder(path))[-1] / _DESCRIPTION).read_text()))
    return {}


def read(path: str | os.PathLike[str]) -> tuple[Description, Arrays]:
    """What `write` was last given."""
    folder = local_folder(path)
    return _in_turn(folder, lambda: _read_newest(folder))


def holds_checkpoint(path: str | os.PathLike[str]) -> bool:
    """Whether a save to `path` was ever completed."""
    return bool(_saves(local_folder(path)))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise what `write` would raise about the path or the extra, and change nothing."""
    folder = local_folder(path)
    _in_turn(folder, lambda: _check_renaming(folder, _check_writable(folder)))


def local_folder(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A checkpoint must be a path to a folder, but is {path!r}.")
    if _URL.match(name := os.fspath(path)):
        raise ValueError(
            f"A checkpoint's path must be a local or mounted folder, but {name!r} is a URL. "
            "Use a local folder, and copy it to or from there."
        )
    return Path(name).absolute()


def _orbax() -> Any:
    return import_extra("orbax.checkpoint", "checkpoint")


def _saves(folder: Path) -> list[Path]:
    """The completed saves, oldest first."""
    items = folder.iterdir() if folder.is_dir() else ()
    numbered = (item for item in items if _NUMBER.fullmatch(item.name))
    saves = (item for item in numbered if (item / _DESCRIPTION.parent).is_dir())
    return sorted(saves, key=lambda save: int(save.name))


def _check_writable(folder: Path) -> Path:
    """Returns the nearest folder that exists."""
    _orbax()
    _orbax_path(folder)
    if os.sep != "\\" and "\\" in str(folder.resolve()):
        raise ValueError(
            f"Cannot save to {folder.resolve()}: Orbax takes the backslash in that path for a "
            "separator. Choose a path without one."
        )
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if foreign := _first_foreign(folder) if nearest == folder else None:
        raise FileExistsError(
            f"{folder} holds something other than a checkpoint ({foreign.name}); choose a new path."
        )
    if not nearest.is_dir():
        raise NotADirectoryError(f"Cannot save to {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot save to {folder}: {nearest} is not writable.")
    return nearest


def _check_renaming(folder: Path, nearest: Path) -> None:
    """Some mounts of cloud storage cannot rename, which is what makes a save safe."""
    with tempfile.TemporaryDirectory(prefix=".", dir=nearest, ignore_cleanup_errors=True) as trial:
        (draft := Path(trial, "draft")).mkdir()
        (draft / "first").touch()
        try:
            (draft / "first").rename(draft / "second")
            draft.rename(draft.with_name("save"))
        except OSError as error:
            raise OSError(
                f"Cannot save to {folder}: its file system refuses to rename ({error}). Choose a "
                "local folder, and copy it from there."
            ) from error


def _first_foreign(folder: Path) -> Path | None:
    """Something that `write` did not make. Hidden files beside the saves are left in peace."""
    if not folder.is_dir():
        return folder
    saves = _saves(folder)
    for item in folder.iterdir():
        if item.name.startswith("."):
            continue
        if item.is_symlink() or not (item in saves or _is_temporary(item)):
            return item
    for save in saves:
        for part in save.rglob("*"):
            if not _PART.fullmatch(part.relative_to(save).as_posix()):
                return part
    return None


def _is_temporary(item: Path) -> bool:
    """Whether it is a save that is half written or half deleted."""
    return bool(_TEMPORARY.fullmatch(item.name)) and item.is_dir()


def _temporary_name(save: Path) -> Path:
    return save.with_name(f"{save.name}.orbax-checkpoint-tmp-{uuid.uuid4().hex}")


def _write(folder: Path, description: Description, arrays: Arrays) -> None:
    _check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _delete_temporaries(folder)  # first, as they may be what fills the disk
    old = _saves(folder)
    new = folder / str(int(old[-1].name) + 1 if old else 1)
    draft = _temporary_name(new)
    try:
        try:
            _write_save(draft, description, arrays)
        except Exception as error:  # TensorStore reports a full disk as a ValueError
            raise OSError(
                f"Cannot save to {folder}: {str(error)[:300]}. Any earlier checkpoint there is "
                "unchanged."
            ) from error
        _check_save(draft, arrays)
        draft.rename(new)
        _flush_folder(folder)
        for save in old:
            save.rename(_temporary_name(save))
    finally:
        _delete_temporaries(folder)


def _delete_temporaries(folder: Path) -> None:
    for item in filter(_is_temporary, list(folder.iterdir())):
        shutil.rmtree(item, ignore_errors=True)  # the next save tries again


def _write_save(save: Path, description: Description, arrays: Arrays) -> None:
    if empty := {name: array.shape for name, array in arrays.items() if array.size == 0}:
        description = description | {_EMPTY: empty}
        arrays = arrays | {name: np.zeros(1, arrays[name].dtype) for name in empty}
    (save / _DESCRIPTION.parent).mkdir(parents=True)
    (target := save / "arrays").mkdir()
    (save / _DESCRIPTION).write_text(json.dumps(description))
    ocp = _orbax()
    with contextlib.closing(ocp.PyTreeCheckpointHandler()) as handler:
        handler.save(_orbax_path(target), args=ocp.args.PyTreeSave(arrays))
    # Orbax would now merge the databases of all processes, which it finds with a pattern that
    # includes the path. There is only one, so it moves up as it is.
    own = target / "ocdbt.process_0"
    for item in list(own.iterdir()):
        item.rename(target / item.name)
    own.rmdir()
    for file in (save / _DESCRIPTION, target / "_METADATA"):  # TensorStore flushes the others
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())
        _flush_folder(file.parent)
    _flush_folder(save)


def _check_save(save: Path, arrays: Arrays) -> None:
    def contents(arrays: Arrays, name: str) -> Any:
        return arrays[name].dtype, arrays[name].shape, arrays[name].tobytes()

    try:
        found = _read_save(save)[1]
        if any(contents(found, name) != contents(arrays, name) for name in arrays):
            raise ValueError("its arrays differ")
    except Exception as error:
        raise OSError(
            f"Cannot save to {save.parent}: what was written does not read back "
            f"({str(error)[:200]}). Any earlier checkpoint there is unchanged."
        ) from error


def _flush_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read_newest(folder: Path) -> tuple[Description, Arrays]:
    _orbax()
    _orbax_path(folder)
    if not folder.exists():
        raise FileNotFoundError(f"There is no checkpoint at {folder}.")
    while saves := _saves(folder):
        try:
            return _read_save(saves[-1])
        except Exception as error:  # Orbax and TensorStore raise many kinds, Exception itself too
            if _saves(folder)[-1:] == saves[-1:]:  # or else a running job has just replaced it
                raise ValueError(
                    f"Cannot load {folder}: it is damaged or truncated ({str(error)[:200]})."
                ) from error
    raise ValueError(f"Cannot load {folder}: it is not a checkpoint that rdide_jax.save completed.")


def _read_save(save: Path) -> tuple[Description, Arrays]:
    description = json.loads((save / _DESCRIPTION).read_text())
    with contextlib.closing(_orbax().PyTreeCheckpointHandler()) as handler:
        restored = handler.restore(_orbax_path(save / "arrays"))
    arrays = {name: np.asarray(array) for name, array in restored.items()}
    for name, shape in description.pop(_EMPTY, {}).items():
        arrays[name] = np.zeros(shape, arrays[name].dtype)
    return description, arrays


def _orbax_path(path: Path) -> Any:
    # Resolved, as TensorStore refuses a path with ".." in it.
    theirs = import_extra("etils.epath", "checkpoint").Path(path := path.resolve())
    if _URL.match(os.fspath(theirs)):
        raise ValueError(
            f"Cannot keep a checkpoint at {path}: Orbax takes a path under {Path(*path.parts[:2])} "
            "for a URL. Choose another folder, or mount this one under another name."
        )
    return theirs


def _in_turn(folder: Path, action: Callable[[], T]) -> T:
    """`action()`, whole, after those that were begun on this folder before it.

    Ctrl-C and signal handlers break into the main thread only. On another, an action is never
    cut short or entered twice, and a handler's own save can wait for it.
    """
    turn = _Turn(folder, action)
    try:
        turn.start()
        turn.done.wait()
    finally:
        if turn.begun.is_set():
            turn.done.wait()
    if turn.error is not None:
        raise turn.error
    return turn.result


class _Turn(threading.Thread):
    def __init__(self, folder: Path, action: Callable[[], Any]) -> None:
        super().__init__(name="rdide_jax checkpoint", daemon=False)
        self.folder, self.action = os.path.realpath(folder), action
        self.asked = time.perf_counter_ns()
        self.begun, self.done = threading.Event(), threading.Event()
        self.result: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        self.begun.set()
        try:
            for other in (turn for turn in threading.enumerate() if isinstance(turn, _Turn)):
                earlier = other.folder == self.folder and other.asked < self.asked
                # One that a signal caught just before its start cannot begin until this ends.
                if earlier and other.begun.wait(timeout=1):
                    other.done.wait()
            self.result = self.action()
        except BaseException as error:
            self.error = error
        finally:
            self.done.set()
