"""Which folder holds a store's trials. No two stores write to one."""

import itertools
import json
import secrets
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from lipray.study.schema import APPLICATION_ID
from lipray.study.store import sqlite_uri

_USUAL_SUFFIX = ".db"
_TEMPORARY = "lipray-trials-"


def temporary_folder() -> Path:
    """For the trials of a study without a store. It is made when the first of them needs it."""
    return Path(tempfile.gettempdir(), f"{_TEMPORARY}{secrets.token_hex(6)}")


def make_trial_folder(folder: Path) -> None:
    """All users share the temporary folder, so a study's folder there is its owner's alone."""
    folder.parent.mkdir(0o700 if folder.parent.name.startswith(_TEMPORARY) else 0o777, parents=True, exist_ok=True)
    folder.mkdir(exist_ok=True)


def trials_folder(store: Path, stored: str | None) -> str:
    """The name of the folder for new trials, beside the store. Earlier trials keep the folder that they have.

    `stored` is the name that the store has used so far.
    """
    own = f"{store.stem}.trials" if store.suffix == _USUAL_SUFFIX else f"{store.name}-trials"
    names = itertools.chain([own], (f"{own}{k}" for k in itertools.count(2)))
    if stored is not None and (stored.rstrip("0123456789") == own or not _is_used_by_another(store, stored)):
        return stored
    name = next(name for name in names if not _is_used_by_another(store, name))
    _clear(store.with_name(name))
    return name


def _clear(folder: Path) -> None:
    """Move aside what a deleted store left, so that its files do not pass for those of the new trials."""
    if folder.is_dir() and not folder.is_symlink() and any(folder.iterdir()):
        names = (folder.with_name(f"{folder.name}.old{k}") for k in itertools.count(1))
        with suppress(OSError):
            folder.rename(next(name for name in names if not name.exists()))


def _is_used_by_another(store: Path, name: str) -> bool:
    """Whether a store beside this one, such as a copy or this one under its former name, has trials in that folder."""
    if not store.with_name(name).exists():
        return False
    return any(_may_use(path, name) for path in store.parent.iterdir() if path != store and path.is_file())


def _may_use(path: Path, name: str) -> bool:
    try:
        with closing(sqlite3.connect(f"{sqlite_uri(path)}?immutable=1", uri=True)) as db:  # it waits for no lock
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                return False
            settings = db.execute("SELECT body FROM log WHERE kind = 'settings'")
            return any(json.loads(body).get("folder") == name for (body,) in settings)
    except (sqlite3.Error, ValueError) as error:
        # A store cannot always be read in the middle of a commit, or after a kill there.
        return getattr(error, "sqlite_errorcode", None) not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CANTOPEN)
