"""A trial's folder, and those of earlier attempts at it.

Trial 7 works in `7`. Earlier attempts become `7.attempt1`, `7.attempt2` and so on. What is found there before the
first attempt belongs to another point, such as one of a deleted store, and becomes `7.other1`.
"""

import itertools
import os
import threading
from contextlib import suppress
from pathlib import Path

from lipray.study.folders import make_trial_folder

_lock = threading.RLock()  # for an objective's threads


class TrialFolders:
    """The folders as one attempt sees them. Nothing touches the disk until it is asked for."""

    def __init__(self, place: str, *, first_attempt: bool) -> None:
        self._place = place
        self._first_attempt = first_attempt
        self._cleared = False
        self._own: Path | None = None

    def own(self) -> Path:
        """This attempt's folder, which starts empty."""
        with _lock:
            if self._own is None:
                self._clear()
                make_trial_folder(Path(self._place))
                self._own = Path(self._place)
            return self._own

    def previous(self) -> Path | None:
        """The folder of the latest earlier attempt that left anything."""
        if self._first_attempt:
            return None
        self._clear()
        return next(filter(_holds_anything, reversed(earlier_attempts(self._place))), None)

    def left_behind(self) -> Path | None:
        """The last attempt's folder, while it is still in this attempt's place."""
        if self._first_attempt or self._cleared or not os.path.isdir(self._place):
            return None
        return Path(self._place)

    def adopt(self) -> Path:
        """Go on in the folder that was left behind, as it is."""
        with _lock:
            if self.left_behind():
                self._cleared = True
            return self.own()

    def __getstate__(self) -> dict[str, object]:
        """Earlier attempts move aside first, or a copy in another process would later move this one's folder."""
        self._clear()
        return vars(self)

    def _clear(self) -> None:
        with _lock:
            if self._cleared:
                return
            if self._first_attempt:
                set_strays_aside(self._place)
            elif os.path.exists(self._place):
                _move_aside(Path(self._place), self._place, "attempt")
            self._cleared = True


def set_strays_aside(place: str) -> None:
    """Before a trial's first attempt, make sure that no later one takes another point's checkpoints for its own."""
    strays = earlier_attempts(place)
    if os.path.exists(place):
        strays.append(Path(place))
    for stray in reversed(strays):  # from the end, so that a kill leaves no hole in the numbers
        with suppress(FileNotFoundError):
            _move_aside(stray, place, "other")


def earlier_attempts(place: str) -> list[Path]:
    return _numbered(place, "attempt")


def _numbered(place: str, kind: str) -> list[Path]:
    names = (f"{place}.{kind}{number}" for number in itertools.count(1))
    return [Path(name) for name in itertools.takewhile(os.path.exists, names)]


def _move_aside(folder: Path, place: str, kind: str) -> None:
    folder.rename(f"{place}.{kind}{len(_numbered(place, kind)) + 1}")


def _holds_anything(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())
