"""The room on the database's disk, and a reserve with which to make more."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

MB = 1024**2
# The most that the write-ahead log usually holds, all of which a checkpoint may add to the file.
USUAL_LOG = 8 * MB
RESERVE = 2 * USUAL_LOG


class Disk:
    """Holds a reserve of room in a file, since SQLite needs room even to delete rows."""

    def __init__(self, database: Path) -> None:
        self._folder, self._reserve = database.parent, Path(f"{database}-reserve")
        self._low = False

    @property
    def free(self) -> int:
        return shutil.disk_usage(self._folder).free

    @property
    def reserved(self) -> bool:
        return self._reserve.exists()

    def reserve(self) -> None:
        """Take the reserve, if there is ample room for it."""
        with suppress(OSError):
            if not self.reserved and self.free > 2 * RESERVE:
                with self._reserve.open("wb") as file:
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), 0, RESERVE)
                    else:
                        file.write(os.urandom(RESERVE))
        if self.reserved and self._reserve.stat().st_size < RESERVE:
            self.release()

    def release(self) -> None:
        self._reserve.unlink(missing_ok=True)

    def warning(self, least_mb: int) -> str | None:
        """Return a warning while room is short. It ends a tenth above the limit."""
        free = self.free // MB
        self._low = free < least_mb * (1.1 if self._low else 1)
        if not self._low:
            return None
        return f"{free} MB are free in {self._folder}; make room, or shorten keep_raw_days"
