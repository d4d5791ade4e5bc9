"""Results and traces in files: one versioned .npz each, with no pickle, written atomically."""

import dataclasses
import glob
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from asyncprox.engine.result import Delays, History, Result
from asyncprox.engine.trace import Trace

VERSION = 1
Location = str | os.PathLike[str]
Tree = dict[str, Any]  # names, to arrays, plain values or further trees

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, RuntimeError)


def load(path: Location) -> Result | Trace:
    """Read a file written by ``result.save``, ``trace.save`` or ``solve(checkpoint=)``.

    No code in the file is ever run.

    Returns
    -------
    Result or Trace
        A checkpoint is a `Result`.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is of a newer format, or is not one of ours.
    """
    return restore(read(path), path)


def save(thing: Result | Trace, path: Location, **extras: Any) -> None:
    """Replace the file at ``path`` in one step: a reader finds the old one or the new one."""
    kind = "result" if isinstance(thing, Result) else "trace"
    entries = _flatten({"asyncprox": VERSION, "kind": kind, kind: thing, **extras})
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {target}: there is no folder {target.parent}")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name on no data
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what saves to ``path`` left behind when their process was killed."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
        draft.unlink(missing_ok=True)


def read(path: Location) -> Tree:
    """Return the entries of a file of a version that we know."""
    tree: Tree = {}
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                for name in archive.files if "asyncprox" in archive.files else ():
                    _insert(tree, name, np.asarray(archive[name]))
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an .npz file of asyncprox: {error}"
            ) from None
    version = tree.get("asyncprox")
    if not isinstance(version, int):
        raise ValueError(f"{path} was not written by asyncprox")
    if version > VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}, and this asyncprox reads up to "
            f"version {VERSION}: upgrade asyncprox"
        )
    return tree


def restore(tree: Tree, path: Location) -> Result | Trace:
    """Build the object that `read` found at ``path``."""
    try:
        return _result(tree["result"]) if tree["kind"] == "result" else Trace(**tree["trace"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or unknown: {error}") from None


def _result(tree: Tree) -> Result:
    parts: Tree = {
        "x": [tree["x"][str(block)] for block in range(len(tree["x"]))],
        "y": tree.get("y"),
        "history": History(tree.get("history", {})),
        "delays": Delays(**tree["delays"]),
        "trace": Trace(**tree["trace"]) if "trace" in tree else None,
    }
    return Result(**tree | parts)


def _flatten(thing: Any, name: str = "") -> Tree:
    """Name each array and plain value by its path, such as "result/x/0". None is left out."""
    if dataclasses.is_dataclass(thing):
        thing = vars(thing)
    if isinstance(thing, list):
        thing = dict(enumerate(thing))
    if isinstance(thing, Mapping):
        branches = (_flatten(value, f"{name}/{key}") for key, value in thing.items())
        return {path: leaf for branch in branches for path, leaf in branch.items()}
    if thing is None:
        return {}
    if np.asarray(thing).dtype.hasobject:
        raise TypeError(f"cannot save {name[1:]}: {thing!r} is not an array, a number or text")
    return {name[1:]: thing}


def _insert(tree: Tree, name: str, array: Any) -> None:
    *branches, leaf = name.split("/")
    for branch in branches:
        tree = tree.setdefault(branch, {})
    tree[leaf] = array.item() if array.ndim == 0 else array
