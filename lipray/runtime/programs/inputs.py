"""The files that a trial's folder starts with. They travel inside the objective, to nodes that share no disk."""

import hashlib
import os
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from lipray.tables.text import encoding_of

# Copied files beyond this total are read from the study's folder for each trial.
MAX_PACKED_BYTES = 32 << 20

# Of a file beyond this size, a digest covers the size and these many evenly spread blocks.
_MAX_HASHED_BYTES = 64 << 20
_HASHED_BLOCKS = 64

# These give back every byte, a byte-order mark too.
_ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be")


def inside_folder(name: str, what: str) -> PurePath:
    path = PurePath(os.path.normpath(name))
    if path.anchor or not path.parts or path.parts[0] == "..":
        raise ValueError(f"{what} must be a relative path inside the trial's folder, such as case/data, not {name!r}.")
    return path


def split_template(spec: str) -> tuple[str, str | None]:
    """`SOURCE:DESTINATION`, or only a source. The colon of a drive, as in `C:\\deck.in`, splits nothing."""
    drive, rest = os.path.splitdrive(spec)
    source, colon, destination = rest.rpartition(":")
    return (drive + source, destination) if colon else (spec, None)


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def file_digest(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _MAX_HASHED_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()
        digest = hashlib.sha256(f"{size} {path.stat().st_mtime_ns}".encode())  # an edit may miss every sample
        block = _MAX_HASHED_BYTES // _HASHED_BLOCKS
        for number in range(_HASHED_BLOCKS):
            file.seek(number * (size - block) // (_HASHED_BLOCKS - 1))
            digest.update(file.read(block))
        return digest.hexdigest()


def make_room(folder: Path, name: PurePath) -> Path:
    """The path for a new file, with nothing there. A write must not follow a copied link out of the folder."""
    path = folder / name
    if not path.parent.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"{name} lies behind a link that leaves the trial's folder, so all trials would share it.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


@dataclass(frozen=True)
class Template:
    """An input file with placeholders. All its other bytes are written as they were."""

    source: str
    destination: PurePath
    text: str
    encoding: str
    mode: int

    @classmethod
    def load(cls, spec: str, root: Path) -> "Template":
        source, destination = split_template(spec)
        if destination is None:
            destination = PurePath(source).name
        try:
            data = (root / source).read_bytes()
            mode = (root / source).stat().st_mode
            encoding = encoding_of(data, _ENCODINGS)
            text = data.decode(encoding, "surrogateescape")
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise ValueError(f"Cannot read the template {root / source}: {cause}. Write SOURCE:DESTINATION.") from None
        return cls(source, inside_folder(destination, "A template's destination"), text, encoding, mode)

    def digest(self) -> str:
        return digest_of(self.text.encode(self.encoding, "surrogateescape"))

    def write(self, folder: Path, text: str) -> None:
        path = make_room(folder, self.destination)
        path.write_bytes(text.encode(self.encoding, "surrogateescape"))
        path.chmod(stat.S_IMODE(self.mode) | stat.S_IWUSR)


@dataclass(frozen=True)
class Copy:
    """A file, folder or link from a case folder. `content` holds a small file's bytes."""

    source: Path
    destination: PurePath
    mode: int
    content: bytes | None = None
    link: str | None = None

    def digest(self) -> str | None:
        """None for a folder."""
        if self.content is not None:
            return digest_of(self.content)
        if self.source.is_file():
            return file_digest(self.source)
        return None if self.link is None else digest_of(os.fsencode(self.link))

    def write(self, folder: Path) -> None:
        if stat.S_ISDIR(self.mode):
            (folder / self.destination).mkdir(parents=True, exist_ok=True)
            return
        path = make_room(folder, self.destination)
        if self.link is not None:
            self._write_link(path, self.link)
            return
        if self.content is None:
            shutil.copyfile(self.source, path)
        else:
            path.write_bytes(self.content)
        path.chmod(stat.S_IMODE(self.mode) | stat.S_IWUSR)

    def _write_link(self, path: Path, link: str) -> None:
        try:
            path.symlink_to(link, target_is_directory=self.source.is_dir())
        except (OSError, NotImplementedError):  # on Windows, links need a privilege
            copy = shutil.copytree if self.source.is_dir() else shutil.copy
            copy(self.source, path)


def load_copies(sources: Iterable[Path], leave_out: Collection[Path]) -> list[Copy]:
    """What is in these folders (a file stands for itself), without the study's own output."""
    copies = []
    room = MAX_PACKED_BYTES
    skipped = {path.resolve() for path in leave_out}
    for source in sources:
        try:
            top = source.resolve(strict=True)
            for path in _walk(top, skipped) if top.is_dir() else [top]:
                name = path.relative_to(top) if top.is_dir() else PurePath(source.name)
                status = path.lstat()
                if path.is_symlink():
                    target = path.resolve()
                    link = os.path.relpath(target, path.parent) if target.is_relative_to(top) else str(target)
                    copies.append(Copy(path, name, status.st_mode, link=link))
                elif path.is_file() and status.st_size <= room:
                    room -= status.st_size
                    copies.append(Copy(path, name, status.st_mode, path.read_bytes()))
                elif path.is_file() or path.is_dir():
                    copies.append(Copy(path, name, status.st_mode))
        except OSError as error:
            raise ValueError(f"Cannot copy {error.filename or source}: {error.strerror}.") from None
    return copies


def _walk(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    for path in sorted(set(folder.iterdir()) - skipped):
        yield path
        if path.is_dir() and not path.is_symlink():
            yield from _walk(path, skipped)
