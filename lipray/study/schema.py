"""The tables of each format of the store, their checksums, and the step from one format to the next."""

import sqlite3
import zlib
from collections.abc import Sequence
from typing import NamedTuple

FORMAT = 2
APPLICATION_ID = 0x4C505259  # "LPRY"

_ROWS_PER_READ = 2000  # a reader blocks the writer for as long as one read takes
_BYTES_PER_READ = 20_000_000


class Damage(Exception):
    """The file does not hold what was written to it. The argument says where."""


class Row(NamedTuple):
    seq: int
    kind: str
    trial: int | None
    body: str


def checksum(seq: int, kind: str, trial: int | None, body: str) -> int:
    return zlib.crc32(f"{seq} {kind} {trial} {body}".encode())


def create(db: sqlite3.Connection) -> None:
    """An empty log of format 1, which `migrate` brings up to date."""
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute("CREATE TABLE log (seq INTEGER PRIMARY KEY, kind TEXT NOT NULL, trial INTEGER, body TEXT)")


def migrate(db: sqlite3.Connection) -> None:
    """From format 1 to 2, inside the caller's transaction. No event changes."""
    db.create_function("checksum", 4, checksum)
    db.execute("ALTER TABLE log ADD COLUMN checksum INTEGER")
    db.execute("UPDATE log SET checksum = checksum(seq, kind, trial, body)")
    db.execute("CREATE TABLE head (last_seq INTEGER NOT NULL)")
    db.execute("INSERT INTO head SELECT coalesce(max(seq), 0) FROM log")
    db.execute("PRAGMA user_version = 2")


def insert(db: sqlite3.Connection, rows: Sequence[Row]) -> None:
    db.executemany("INSERT INTO log VALUES (?, ?, ?, ?, ?)", [(*row, checksum(*row)) for row in rows])
    db.execute("UPDATE head SET last_seq = ?", (rows[-1].seq,))


def last_seq(db: sqlite3.Connection, version: int) -> int:
    """Where the log ends. No checksum of an event could show that the last ones are gone, so format 2 keeps count."""
    if version == 1:
        return int(db.execute("SELECT coalesce(max(seq), 0) FROM log").fetchone()[0])
    found, written = db.execute("SELECT (SELECT max(seq) FROM log), (SELECT last_seq FROM head)").fetchone()
    if found != written:
        raise Damage(f"it ends at event {found}, and {written} were written")
    return int(found)


def read(db: sqlite3.Connection, after: int, last: int, version: int) -> list[Row]:
    """Some of the rows that follow the event `after`, checked."""
    columns = "seq, kind, trial, body, " + ("NULL" if version == 1 else "checksum")
    query = f"SELECT {columns} FROM log WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT {_ROWS_PER_READ}"
    cursor = db.execute(query, (after, last))
    rows: list[Row] = []
    size = 0
    try:
        while size < _BYTES_PER_READ and (found := cursor.fetchone()):
            row = Row(*found[:4])
            if version > 1:
                _check(row, found[4], expected_seq=after + len(rows) + 1)
            rows.append(row)
            size += len(row.body)
    finally:
        cursor.close()
    if not rows:
        raise Damage(f"event {after + 1} is missing")
    return rows


def _check(row: Row, stored_checksum: int, expected_seq: int) -> None:
    if row.seq != expected_seq:
        raise Damage(f"event {expected_seq} is missing")
    if checksum(*row) != stored_checksum:
        of_trial = "" if row.trial is None else f" of trial {row.trial}"
        raise Damage(f"event {row.seq}, the {row.kind!r}{of_trial}, does not match its checksum")
