"""A study's log in one SQLite file. docs/store.md describes the format."""

import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from lipray.errors import StoreError, warn
from lipray.study.lock import WriterLock

FORMAT = 1
APPLICATION_ID = 0x4C505259  # "LPRY"

_ROWS_PER_READ = 2000  # a reader blocks the writer for as long as one read takes
_PATIENCE = 10.0
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

T = TypeVar("T")
StorePath = str | os.PathLike[str]


class Event(NamedTuple):
    kind: str
    trial: int | None
    body: dict[str, Any]


class Store:
    """An open store. A writer's file is made by its first commit."""

    def __init__(self, path: StorePath, *, write: bool = False, create: bool = False, wait: float = 0.0) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise StoreError(f"store must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser().resolve()
        self._connection: sqlite3.Connection | None = None
        self._lock: WriterLock | None = None
        if self.path.is_dir():
            raise StoreError(f"{self.path} is a folder. A store is one file, such as run.db.")
        if not create and not self.path.exists():
            raise StoreError(f"There is no store at {self.path}. Check the path.")
        try:
            if write:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._lock = WriterLock(self.path, wait)
            self._has_log = self.path.exists() and self._patiently(self._check_format)
            if not self._has_log and not create:
                raise StoreError(f"{self.path} holds no study yet.")
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise StoreError(f"Cannot write to {self.path}: {error.strerror}. Choose another place.") from None
            raise

    def events(self) -> Iterator[Event]:
        last = 0
        query = f"SELECT seq, kind, trial, body FROM log WHERE seq > ? ORDER BY seq LIMIT {_ROWS_PER_READ}"
        while self._has_log and (rows := self._patiently(lambda db: db.execute(query, (last,)).fetchall())):  # noqa: B023
            last = rows[-1][0]
            yield from (Event(kind, trial, json.loads(body)) for _, kind, trial, body in rows)

    def append(self, events: Sequence[Event]) -> None:
        """Commit all of the events, or none."""
        rows = [(event.kind, event.trial, _encode(event.body)) for event in events]

        def write(db: sqlite3.Connection) -> None:
            db.execute("BEGIN EXCLUSIVE")
            try:
                if not self._has_log:
                    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                    db.execute(f"PRAGMA user_version = {FORMAT}")
                    db.execute(
                        "CREATE TABLE log (seq INTEGER PRIMARY KEY, kind TEXT NOT NULL, trial INTEGER, body TEXT)"
                    )
                db.executemany("INSERT INTO log (kind, trial, body) VALUES (?, ?, ?)", rows)
                db.execute("COMMIT")
            finally:
                db.rollback()

        self._patiently(write)
        self._has_log = True

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
        if self._lock:
            self._lock.release()

    def _check_format(self, db: sqlite3.Connection) -> bool:
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        # SQLite takes a file of one byte for an empty database.
        if application != APPLICATION_ID and (application or tables or self.path.stat().st_size):
            raise StoreError(f"{self.path} is not a lipray store. Name another file; this one is untouched.")
        if version > FORMAT:
            raise StoreError(f"{self.path} has format {version}, and this lipray reads up to {FORMAT}. Upgrade lipray.")
        return application == APPLICATION_ID

    def _patiently(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Do `work`, waiting for as long as another program holds the file."""
        warn_at: float | None = time.monotonic() + _PATIENCE
        while True:
            try:
                return work(self._connection or self._connect())
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", 0) & 0xFF
                if code != sqlite3.SQLITE_BUSY:
                    raise self._explained(error, code) from None
            if warn_at and time.monotonic() > warn_at:
                warn(f"Another program holds a lock on {self.path}. lipray waits for it, and loses nothing.")
                warn_at = None

    def _connect(self) -> sqlite3.Connection:
        # Even a reader opens for writing where it may, so that it can roll back a killed writer's journal.
        uri = f"{self.path.as_uri()}?mode={'rwc' if self._lock else 'rw'}"
        db = sqlite3.connect(uri, uri=True, timeout=0.25, isolation_level=None, check_same_thread=False)
        try:
            db.execute("PRAGMA synchronous = FULL")
        except sqlite3.Error:
            db.close()
            raise
        self._connection = db
        return db

    def _explained(self, error: sqlite3.Error, code: int) -> StoreError:
        if code == sqlite3.SQLITE_NOTADB:
            return StoreError(f"{self.path} is not a lipray store. Name another file; this one is untouched.")
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            remedy = "The disk may be full. All that was committed is intact: free some space, and resume."
            return StoreError(f"Cannot write to {self.path}: {error}. {remedy}")
        return StoreError(f"Cannot use the store {self.path}: {error}. Check the file and its permissions.")
