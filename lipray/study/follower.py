"""Following a store as it grows, without ever making its writer wait.

An ordinary reader takes SQLite's lock, and one that is suspended meanwhile would stall the run. A follower takes none.
So it may see half of a commit, which the log's numbers and checksums give away; it then reads again.
"""

import json
import sqlite3
from contextlib import closing
from enum import Enum, auto

from lipray.errors import FromNewerRelease, StoreError
from lipray.results.result import Result
from lipray.study import schema
from lipray.study.events import read_event
from lipray.study.ledger import Ledger
from lipray.study.lock import is_locked, lock_path
from lipray.study.store import StorePath, sqlite_uri, store_path
from lipray.study.study import read_ledger

_TRIES = 5  # in one poll
_PATIENCE = 20  # polls that fail in a row, beside a writer, before an ordinary reader is asked what is wrong
_TORN = (sqlite3.Error, schema.Damage, UnicodeDecodeError, TypeError)
_UNREADABLE = (FromNewerRelease, AttributeError, LookupError, TypeError, ValueError)


class Activity(Enum):
    ABSENT = auto()  # there is no study at the path yet
    RUNNING = auto()  # a writer has the store
    IDLE = auto()  # a study by hand, between two commands
    ENDED = auto()
    KILLED = auto()  # its writer went away without ending it


class Follower:
    """Each `poll` reads only the events that are new.

    Attributes:
        ledger: None while there is no study.
        revision: it grows whenever the ledger changes.
    """

    def __init__(self, path: StorePath) -> None:
        self.path = store_path(path)
        self.ledger: Ledger | None = None
        self.activity = Activity.ABSENT
        self.revision = 0
        self._last_row: schema.Row | None = None
        self._result: Result | None = None
        self._failed_polls = 0
        self._seemed_killed = False

    @property
    def is_over(self) -> bool:
        return self.activity in (Activity.ENDED, Activity.KILLED)

    def result(self) -> Result:
        assert self.ledger
        self._result = self._result or self.ledger.result()
        return self._result

    def poll(self) -> bool:
        """Whether it read to the end. Raises what `lipray.load` would, for a file that is damaged or no store."""
        has_writer = is_locked(self.path)  # asked first, so that what is read next has a finished writer's last events
        if not any(self._catch_up() for _ in range(_TRIES)):
            self._failed_polls += 1
            if not has_writer or self._failed_polls > _PATIENCE:
                self._failed_polls = 0
                self._mend()
            return False
        self._failed_polls = 0
        activity = self._activity(has_writer)
        # A writer that is just coming or going looks killed for an instant.
        if activity is not Activity.KILLED or self._seemed_killed:
            self.activity = activity
        elif self.activity is Activity.ABSENT:
            self.activity = Activity.IDLE
        self._seemed_killed = activity is Activity.KILLED
        return True

    def _activity(self, has_writer: bool) -> Activity:
        if self.ledger is None:
            return Activity.ABSENT
        if has_writer:
            return Activity.RUNNING
        if self.ledger.ending or self.result().stop_reason:
            return Activity.ENDED
        return Activity.KILLED if self.ledger.settings.objective or lock_path(self.path).exists() else Activity.IDLE

    def _mend(self) -> None:
        """An ordinary reader undoes the half of a commit that a killed writer left, or says what is wrong."""
        try:
            read_ledger(self.path)
        except StoreError:
            if not self._is_blank():  # as it is again, if that commit was the first
                raise

    def _is_blank(self) -> bool:
        try:
            return not self.path.stat().st_size and self.path.is_file()
        except FileNotFoundError:
            return True

    def _catch_up(self) -> bool:
        """Whether the log could be read to its end."""
        if self._is_blank():
            self._forget()
            return True
        try:
            # SQLite takes no lock on an immutable file, and leaves its journal alone.
            with closing(sqlite3.connect(f"{sqlite_uri(self.path)}?immutable=1", uri=True)) as db:
                return self._read(db)
        except _TORN:
            return False

    def _read(self, db: sqlite3.Connection) -> bool:
        application, version = db.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
        if application != schema.APPLICATION_ID or not 1 <= version <= schema.FORMAT:
            return False
        end = schema.last_seq(db, version)
        if (last := self._last_row) and (last.seq > end or schema.read(db, last.seq - 1, last.seq, version) != [last]):
            self._forget()  # another study has taken this one's place
        while (seq := self._last_row.seq if self._last_row else 0) < end:
            if not self._apply(schema.read(db, seq, end, version)):
                return False
        return True

    def _apply(self, rows: list[schema.Row]) -> bool:
        ledger = self.ledger or Ledger(None)
        try:
            for row in rows:
                ledger.apply(read_event(row.kind, row.trial, json.loads(row.body)))
        except _UNREADABLE:
            self._forget()
            return False
        self._change(ledger, rows[-1])
        return True

    def _forget(self) -> None:
        if self.ledger:
            self._change(None, None)
            self.activity = Activity.ABSENT

    def _change(self, ledger: Ledger | None, last_row: schema.Row | None) -> None:
        self.ledger = ledger
        self._last_row = last_row
        self._result = None
        self.revision += 1
