"""A study's log in one SQLite file. docs/store.md describes the format."""

import itertools
import json
import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

from lipray.errors import StoreError, warn
from lipray.study import schema
from lipray.study.events import Event, read_event
from lipray.study.lock import WriterLock, require_locks

_PATIENCE = 10.0  # seconds of waiting for another program before the user is told
_URL = "sqlite:///"
_NO_FILE = re.compile(r"[A-Za-z][\w+.-]+:/+|:memory:$")
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

T = TypeVar("T")
StorePath = str | os.PathLike[str]


class _FileGone(Exception):
    """The open file is no longer at its path."""


def store_path(given: StorePath, base: Path = Path()) -> Path:
    """The file that a user's `store` names, from `base`. It may be written as Optuna's `sqlite:///study.db`."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise StoreError(f"store must be the path of a file, not {given!r}.")
    text = os.fspath(given)
    if not os.path.isfile(base / text):  # earlier releases took a URL for a path, and those stores still open
        if no_file := _NO_FILE.match(text.removeprefix(_URL)):  # only this much is shown, since a password may follow
            raise StoreError(f"A store is a file such as run.db, and {no_file[0]!r} does not name one. Give a path.")
        if text.startswith(_URL) and "?" in text:
            raise StoreError(f"A store's URL takes no options. Write {text.partition('?')[0]}.")
        text = text.removeprefix(_URL)
    return (base / Path(text).expanduser()).resolve()


def sqlite_uri(path: Path) -> str:
    """SQLite takes no server's name in a URI, so that of a Windows network drive becomes part of the path."""
    return re.sub("^file://(?!/)", "file:////", path.as_uri())


class Store:
    """An open store. A writer's file is made by its first commit."""

    def __init__(self, path: StorePath, *, write: bool = False, create: bool = False, wait: float = 0.0) -> None:
        self.path = store_path(path)
        self._connection: sqlite3.Connection | None = None
        self._lock: WriterLock | None = None
        self._format = 0  # while there is no log
        self._last_seq = 0
        self._keeps_journal = False
        if self.path.is_dir():
            raise StoreError(f"{self.path} is a folder. A store is one file, such as run.db.")
        if not create and not self.path.exists():
            raise StoreError(f"There is no store at {self.path}. Check the path.")
        try:
            if write:
                self._take_lock(wait)
            if self.path.exists():
                self._patiently(self._read_header)
            if not self._format and not create:
                raise StoreError(f"{self.path} holds no study yet.")
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise StoreError(f"Cannot write to {self.path}: {error.strerror}. Choose another place.") from None
            raise

    def events(self) -> Iterator[Event]:
        """The log as it was when the store was opened, and what this writer has added."""
        seq = 0
        while seq < self._last_seq:
            rows = self._patiently(lambda db: schema.read(db, seq, self._last_seq, self._format))  # noqa: B023
            seq = rows[-1].seq
            yield from (read_event(row.kind, row.trial, json.loads(row.body)) for row in rows)

    def append(self, events: Sequence[Event]) -> None:
        """Commit all of the events, or none. A store of an older format is migrated in that commit."""
        rows = [
            schema.Row(seq, event.kind, getattr(event, "trial", None), _encode(event.body()))
            for seq, event in enumerate(events, self._last_seq + 1)
        ]

        def write(db: sqlite3.Connection) -> None:
            if not self._keeps_journal:
                # Making and removing the journal for each commit would cost two more syncs.
                db.execute("PRAGMA journal_mode = PERSIST").fetchall()
                self._keeps_journal = True
            db.execute("BEGIN EXCLUSIVE")
            try:
                if not self._format:
                    schema.create(db)
                if self._format < schema.FORMAT:
                    schema.migrate(db)
                schema.insert(db, rows)
                db.execute("COMMIT")
            finally:
                db.rollback()

        try:
            self._patiently(write)
        except _FileGone:
            self._write_out_again()
            self._patiently(write)
        self._format = schema.FORMAT
        self._last_seq = rows[-1].seq

    def close(self) -> None:
        if self._connection:
            if self._keeps_journal:
                with suppress(sqlite3.Error):
                    self._connection.execute("PRAGMA journal_mode = DELETE").fetchall()
            self._connection.close()
            self._connection = None
        if self._lock:
            self._lock.release()

    def _take_lock(self, wait: float) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = WriterLock(self.path, wait)

    def _read_header(self, db: sqlite3.Connection) -> None:
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if application != schema.APPLICATION_ID:
            # SQLite takes a file of one byte for an empty database.
            if application or tables or self.path.stat().st_size:
                raise self._not_a_store()
            return
        if version > schema.FORMAT:
            raise StoreError(
                f"{self.path} has format {version}, and this lipray reads up to {schema.FORMAT}. Upgrade lipray."
            )
        if version < 1:
            raise schema.Damage(f"its header gives the format as {version}")
        self._last_seq = schema.last_seq(db, version)
        self._format = version

    def _write_out_again(self) -> None:
        """A file that was deleted or replaced can still be read through the open connection."""
        gone = self.path
        old = self._connection
        assert old and self._lock
        self._lock.release()
        names = (gone.with_name(f"{gone.stem}-rescued{k}{gone.suffix}") for k in itertools.count(1))
        self.path = next(path for path in itertools.chain([gone], names) if not path.exists())
        cause = f"{gone} was deleted, moved or replaced during the run."
        try:
            self._take_lock(wait=0)
            with closing(old):
                old.backup(self._connect())
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"{cause} It could not be written again: {error}.") from None
        warn(f"{cause} Every result was written again to {self.path}, and the run goes on there.")

    def _patiently(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Do `work`, waiting for as long as another program holds the file."""
        warn_at: float | None = time.monotonic() + _PATIENCE
        while True:
            try:
                return work(self._connection or self._connect())
            except (schema.Damage, UnicodeDecodeError) as damage:
                raise self._damaged(damage) from None
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", 0)
                if code == sqlite3.SQLITE_READONLY_DBMOVED or (self._format and self._lock and not self.path.exists()):
                    raise _FileGone from None
                if code & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR):
                    require_locks(self.path)
                if code & 0xFF != sqlite3.SQLITE_BUSY:
                    raise self._explained(error, code & 0xFF) from None
            if warn_at and time.monotonic() > warn_at:
                warn(f"Another program holds a lock on {self.path}. lipray waits for it, and loses nothing.")
                warn_at = None

    def _connect(self) -> sqlite3.Connection:
        # Even a reader opens for writing where it may, so that it can roll back a killed writer's journal.
        uri = f"{sqlite_uri(self.path)}?mode={'rwc' if self._lock else 'rw'}"
        db = sqlite3.connect(uri, uri=True, timeout=0.25, isolation_level=None, check_same_thread=False)
        try:
            # Below EXTRA, a removed journal can come back after a power loss and undo the last commit.
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("PRAGMA fullfsync = ON")  # a plain sync on macOS stops at the drive's cache
        except BaseException:
            db.close()
            raise
        self._connection = db
        self._keeps_journal = False
        return db

    def _explained(self, error: sqlite3.Error, code: int) -> StoreError:
        if code == sqlite3.SQLITE_NOTADB:
            return self._not_a_store()
        if code in (0, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT):  # 0 is Python's own: a text is not UTF-8
            return self._damaged(error)
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            remedy = "The disk may be full. All that was committed is intact: free some space, and resume."
            return StoreError(f"Cannot write to {self.path}: {error}. {remedy}")
        return StoreError(f"Cannot use the store {self.path}: {error}. Check the file and its permissions.")

    def _not_a_store(self) -> StoreError:
        return StoreError(f"{self.path} is not a lipray store. Name another file; this one is untouched.")

    def _damaged(self, cause: Exception) -> StoreError:
        return StoreError(
            f"The log in {self.path} is damaged: {str(cause)[:200]}. Restore the file from a copy. "
            "Failing that, any SQLite tool can read the other rows of its table `log`."
        )
