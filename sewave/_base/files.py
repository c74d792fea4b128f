"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def whole_file(file: Path) -> Iterator[BinaryIO]:
    """Yield a stream that replaces `file` by one rename. A kill may leave a `*.draft` behind."""
    draft = file.with_name(f"{file.name}.{secrets.token_hex(6)}.draft")
    try:
        with open(draft, "w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        with suppress(OSError):
            draft.unlink()
