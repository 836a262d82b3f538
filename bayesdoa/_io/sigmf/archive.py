"""Find the bytes of a named file, in a folder or in a SigMF archive."""

import posixpath
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from bayesdoa._io.binary import Scratch, check_whole_size, parsing, read_runs
from bayesdoa._util.errors import InputError


class Extent(NamedTuple):
    """A run of bytes in a file on disk."""

    path: Path | Scratch
    offset: int
    size: int

    def content(self) -> bytes:
        """Read it all."""
        check_whole_size(self.path, self.size)
        return read_runs(self.path, np.dtype("u1"), [self.offset], self.size).tobytes()


class Folder:
    """Files on disk."""

    def find(self, name: Path) -> Extent | None:
        """Return the file's bytes, or None if there is no such file."""
        return Extent(name.absolute(), 0, name.stat().st_size) if name.is_file() else None


class Archive(Folder):
    """The members of an archive, named as if it were a folder.

    A plain tar is read in place. A compressed archive is streamed into one temporary file, so
    no name in it ever becomes a path that is written.
    """

    def __init__(self, path: Path) -> None:
        self.members: dict[Path, Extent] = {}
        self._path = path
        with parsing(path, "a SigMF archive"):
            if path.suffix.lower() == ".sigmf":
                with tarfile.open(path, "r:") as archive:
                    for member in archive:
                        if member.isfile() and not member.issparse():
                            extent = Extent(path.absolute(), member.offset_data, member.size)
                            self._add(member.name, extent)
            else:
                self._unpack()

    def find(self, name: Path) -> Extent | None:
        return self.members.get(name)

    def _add(self, name: str, extent: Extent) -> None:
        if not posixpath.basename(name).startswith("._"):  # what macOS's tar adds
            self.members[self._path / posixpath.normpath(name).lstrip("/")] = extent

    def _unpack(self) -> None:
        scratch, folder = Scratch(), tempfile.gettempdir()
        no_room = InputError(
            f"{self._path} unpacks to more than {folder} has room for. Point TMPDIR at a larger "
            "disk."
        )
        with scratch.open("wb") as target:
            for name, size, member in self._compressed_members():
                if size > 0.9 * shutil.disk_usage(folder).free:
                    raise no_room
                offset = target.tell()
                while chunk := member.read(2**20):
                    try:
                        target.write(chunk)
                        target.flush()
                    except OSError as error:
                        raise no_room from error
                self._add(name, Extent(scratch, offset, target.tell() - offset))

    def _compressed_members(self) -> Iterator[tuple[str, int, IO[bytes]]]:
        if self._path.suffix.lower() == ".zip":
            with zipfile.ZipFile(self._path) as zipped:
                for entry in zipped.infolist():
                    with zipped.open(entry) as content:
                        yield entry.filename, entry.file_size, content
        else:
            with tarfile.open(self._path) as archive:
                for member in archive:
                    if member.isfile() and (file := archive.extractfile(member)):
                        yield member.name, member.size, file
