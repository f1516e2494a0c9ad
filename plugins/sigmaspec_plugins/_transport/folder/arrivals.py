"""Finds the files of a folder that are new or changed, once they are whole."""

import os
import re
import stat
import time
from contextlib import suppress
from pathlib import Path

_TEMPORARY = re.compile(
    r"[.~].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|lock))|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
# Text that stops inside a line of numbers, or the zeros of space that a copy has reserved.
_UNFINISHED = re.compile(rb"[\t\r\n -~]*[-+.,;\t0-9]|\0+")
_UNFINISHED_WAIT = 5


def stamp_of(status: os.stat_result) -> str:
    """Return a text that changes whenever the file does."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Arrivals:
    """Watches a folder. ``handled`` has the stamps of the files that need no more attention."""

    def __init__(self, folder: Path, pattern: str, settle: float, handled: dict[str, str]) -> None:
        self.handled = handled
        self._folder, self._pattern, self._settle = folder, pattern, settle
        self._waiting: dict[str, tuple[str, float]] = {}

    def scan(self) -> tuple[list[tuple[str, os.stat_result]], set[str]]:
        """Return the files that have settled, oldest first, and the handled ones that are gone."""
        present, waiting, settled = self._present(), {}, []
        for name, status in present.items():
            if (stamp := stamp_of(status)) == self.handled.get(name):
                continue
            # Timed here, since the writer's clock may be another machine's.
            before, since = self._waiting.get(name, (None, 0.0))
            waiting[name] = stamp, since if stamp == before else time.monotonic()
            if stamp == before and self._is_whole(name, status, time.monotonic() - since):
                settled.append((name, status))
        self._waiting = waiting
        gone = self.handled.keys() - present.keys()
        for name in gone:
            del self.handled[name]
        return sorted(settled, key=lambda file: (file[1].st_mtime_ns, file[0])), gone

    def postpone(self, name: str, seconds: float) -> None:
        """Leave a settled file alone for a while, unless it changes."""
        self._waiting[name] = self._waiting[name][0], time.monotonic() + seconds

    def _present(self) -> dict[str, os.stat_result]:
        # A glob is silent about a folder that is gone or closed.
        os.scandir(self._folder).close()
        present = {}
        for path in self._folder.glob(self._pattern):
            name = path.relative_to(self._folder)
            if not any(map(_TEMPORARY.fullmatch, name.parts)):
                with suppress(OSError):
                    if stat.S_ISREG((status := path.stat()).st_mode):
                        present[name.as_posix()] = status
        return present

    def _is_whole(self, name: str, status: os.stat_result, still: float) -> bool:
        if not self._settle <= still < _UNFINISHED_WAIT * self._settle:
            return still >= self._settle
        try:
            with (self._folder / name).open("rb") as file:
                file.seek(max(0, status.st_size - 64))
                tail = file.read(64)
        except OSError:
            return False
        return bool(tail) and not _UNFINISHED.fullmatch(tail)
