"""Where the files of a SigMF recording are: in a folder or in an archive."""

import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Self

from rtbf.errors import FormatError
from rtbf.limits import MAX_CHANNELS, MAX_HEADER_BYTES, MAX_TEXT_BYTES

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVE = re.compile(r"\.sigmf(\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_MAX_MEMBERS = 4 * MAX_CHANNELS
# zipfile raises RuntimeError for a member that is encrypted, or compressed in an unknown way.
_CORRUPT_ZIP = (zipfile.BadZipFile, RuntimeError, UnicodeError)
_CORRUPT = (*_CORRUPT_ZIP, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


class Folder:
    """Files by name. Extensions match in either case."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def find(self, name: str) -> str | None:
        stem, dot, suffix = name.rpartition(".")
        spellings = (name, stem + dot + suffix.upper(), name.lower(), name.upper())
        return next(filter(self._has, spellings), None)

    def path(self, name: str) -> Path:
        """The file on disk that holds `name`."""
        return self._path / name

    def label(self, name: str) -> str:
        return str(self._path / name)

    def size(self, name: str) -> int:
        return self.path(name).stat().st_size

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with self.path(name).open("rb") as file:
            yield file

    def read(self, name: str) -> bytes:
        """Return a metadata file whole."""
        if (n_bytes := self.size(name)) > MAX_TEXT_BYTES:
            raise FormatError(f"{self.label(name)} is over the limit of {MAX_TEXT_BYTES >> 20} MiB")
        with self.open(name) as file:
            return file.read(n_bytes)

    def _has(self, name: str) -> bool:
        with suppress(OSError, ValueError):
            return self.path(name).is_file()
        return False


class _TarMember(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Self:
        member = super().frombuf(buf, encoding, errors)
        # tarfile reads a long name or an extended header whole, whatever size it claims.
        if member.size < 0 or (not member.isfile() and member.size > MAX_HEADER_BYTES):
            raise tarfile.TarError(f"a header claims to have {member.size} bytes")
        return member


class Archive(Folder):
    """The members of a tar or zip file, read in place. Nothing is extracted."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._members: dict[str, tarfile.TarInfo | zipfile.ZipInfo] = {}
        with self._corruption():
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as zipped:
                    self._members = {member.filename: member for member in zipped.infolist()}
            else:
                # The members before the end of an archive that is cut short are still of use.
                with tarfile.open(path, tarinfo=_TarMember) as tar, suppress(tarfile.ReadError):
                    for member in islice(tar, _MAX_MEMBERS):
                        if member.isfile():
                            self._members[str(PurePosixPath(member.name))] = member

    def main_name(self) -> str:
        """The collection, or else the only recording."""
        visible = [name for name in self._members if not PurePosixPath(name).name.startswith("._")]
        for suffix in (COLLECTION, META):
            names = [name for name in visible if name.lower().endswith(suffix)]
            if len(names) == 1:
                return names[0]
            if names:
                raise FormatError(
                    f"{self._path} holds {len(names)} recordings, with no one collection to order them; "
                    "unpack it and name those to read"
                )
        raise FormatError(f"{self._path} holds no {META} file; it may be cut short")

    def find(self, name: str) -> str | None:
        # A collection names its streams without their folders.
        tail = "/" + PurePosixPath(name).name.lower()
        elsewhere = (member for member in self._members if f"/{member.lower()}".endswith(tail))
        return super().find(name) or next(elsewhere, None)

    def path(self, name: str) -> Path:
        return self._path

    def size(self, name: str) -> int:
        member = self._members[name]
        if isinstance(member, zipfile.ZipInfo):
            return member.file_size
        if self._path.suffix.lower() != ".sigmf":
            return member.size
        return min(member.size, self._path.stat().st_size - member.offset_data)

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        member = self._members[name]
        with self._corruption():
            if isinstance(member, zipfile.ZipInfo):
                with zipfile.ZipFile(self._path) as zipped, zipped.open(member) as file:
                    yield file
            else:
                with tarfile.open(self._path) as tar, tar.fileobject(tar, member) as file:
                    yield file

    def _has(self, name: str) -> bool:
        return name in self._members

    @contextmanager
    def _corruption(self) -> Iterator[None]:
        try:
            yield
        except _CORRUPT as error:
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise FormatError(f"{self._path} is not a whole SigMF archive: {reason}") from None


def locate(path: Path) -> tuple[Folder, str]:
    """Return the store of the recording that `path` belongs to, and the name of its metadata there."""
    if ARCHIVE.search(path.name):
        archive = Archive(path)
        return archive, archive.main_name()
    folder = Folder(path.parent)
    name = folder.find(path.stem + META) if path.suffix.lower() == DATA else path.name
    if name is None:
        raise FormatError(f"{path} has no {path.stem}{META} beside it; to read it bare, pass --datatype")
    return folder, name


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (META, DATA, COLLECTION) or bool(ARCHIVE.search(path.name))
