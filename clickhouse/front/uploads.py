"""Holds the data of an INSERT on disk until the engine has read it.

The engine's own streaming insert (`send_insert`) is of no use: it reports success when the table
refuses the rows, as it does for a violated constraint or too many partitions.
"""

from __future__ import annotations

import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

DIRECTORY = Path("uploads")


class Uploads:
    def __init__(self) -> None:
        # The engine would take the path for a pattern, match no file and insert nothing.
        if special := re.search(r"[*?{]|::", str(DIRECTORY.resolve())):
            raise SystemExit(f"The data directory's path must not contain '{special[0]}'")
        shutil.rmtree(DIRECTORY, ignore_errors=True)  # what a killed process left behind
        DIRECTORY.mkdir()

    @contextmanager
    def saved(self, data: Iterable[bytes]) -> Iterator[str]:
        """Yields a path that needs no quoting in SQL."""
        path = DIRECTORY / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                file.writelines(data)
            yield str(path)
        finally:
            path.unlink(missing_ok=True)
