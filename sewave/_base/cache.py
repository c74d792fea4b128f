"""A cache of compiled code that many ranks can fill at once and that a kill cannot block."""

import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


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
    """Return the folder for `key`, first calling `build` to fill it if it is not there.

    The folder appears by one rename, so it is whole or absent. The lock only saves repeated
    work: the system drops it when its holder dies, and some file systems have none.
    """
    folder = cache_root() / hashlib.sha256(key.encode()).hexdigest()[:32]
    if folder.is_dir():
        return folder
    with open(folder.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
            try:
                build(draft)
                try:
                    draft.rename(folder)
                except OSError:
                    if not folder.is_dir():
                        raise
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    return folder
