"""A cache of compiled code that many ranks can fill at once and that a kill cannot block."""

import fcntl
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_CONTENTS = "contents.json"  # the size of each file of a folder, by name


def cache_root() -> Path:
    """Return the cache folder, or a private temporary one if the home is read-only."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(base, "sewave")
    with suppress(OSError):
        if root.is_absolute():
            root.mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK):
                return root
    root = Path(tempfile.gettempdir(), f"sewave-{os.getuid()}")
    root.mkdir(mode=0o700, exist_ok=True)
    if root.lstat().st_uid != os.getuid():
        raise PermissionError(f"{root} belongs to another user: set XDG_CACHE_HOME to your own")
    return root


def cached_folder(key: str, build: Callable[[Path], object]) -> Path:
    """Return the folder for `key`, first calling `build` to fill it unless it is whole.

    A folder lists its files, since clusters purge old files and leave the folders. The lock only
    saves repeated work: the system drops it when its holder dies, and some file systems have none.
    """
    folder = cache_root() / hashlib.sha256(key.encode()).hexdigest()[:32]
    if _is_whole(folder):
        return folder
    with open(folder.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_whole(folder):
            draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
            try:
                build(draft)
                _publish(draft, folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    return folder


def _is_whole(folder: Path) -> bool:
    try:
        sizes = json.loads((folder / _CONTENTS).read_text())
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def _publish(draft: Path, folder: Path) -> None:
    """Rename `draft`, or else move its files into the damaged `folder`, which others may read."""
    sizes = {file.name: file.stat().st_size for file in draft.iterdir() if file.is_file()}
    (draft / _CONTENTS).write_text(json.dumps(sizes))
    try:
        draft.rename(folder)
    except OSError:
        if not _is_whole(folder):
            for name in [*sizes, _CONTENTS]:
                (draft / name).replace(folder / name)
