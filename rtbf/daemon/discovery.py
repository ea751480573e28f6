"""Where a control socket is when nobody says: a file named after the daemon, in a private folder."""

import contextlib
import fcntl
import itertools
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rtbf.errors import RunError
from rtbf.transport.endpoint import is_listening

_SERVICE_FOLDER = Path("/run/rtbf")
_SUFFIX = ".sock"


@contextlib.contextmanager
def claim_address(name: str) -> Iterator[str]:
    """Yield a free address for the daemon `name`, which no other daemon can take until the body ends."""
    folder, name = _folder(), re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[:32]
    try:
        folder.mkdir(0o700, exist_ok=True)
        if not _is_private(folder):
            raise RunError(f"{folder} is open to other users; remove it, or set control.bind")
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise RunError(
            f"cannot keep the control socket in {folder}: {error.strerror}; "
            "set control.bind, or control.enabled = false"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        paths = (folder / f"{free}{_SUFFIX}" for free in names)
        yield f"ipc://{next(itertools.filterfalse(is_listening, paths))}"
    finally:
        os.close(lock)


def running_daemons() -> dict[str, str]:
    """Return the address of each of this user's daemons by name, and of the system's if it is in reach."""
    folders = [folder for folder in [_folder()] if _is_private(folder)]
    paths = (path for folder in [_SERVICE_FOLDER, *folders] for path in _sockets(folder))
    return {path.stem: f"ipc://{path}" for path in paths if is_listening(path)}


def _folder() -> Path:
    if given_by_systemd := os.environ.get("RUNTIME_DIRECTORY"):
        return Path(given_by_systemd.split(":")[0])
    if (session := os.environ.get("XDG_RUNTIME_DIR")) and os.access(session, os.W_OK):
        return Path(session, "rtbf")
    try:
        return Path(tempfile.gettempdir(), f"rtbf-{os.getuid()}")
    except FileNotFoundError:
        return _SERVICE_FOLDER


def _is_private(folder: Path) -> bool:
    """Anyone can make a folder under /tmp, so it counts only if it is ours and closed to the world."""
    try:
        status = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o027


def _sockets(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*{_SUFFIX}")) if os.access(folder, os.R_OK | os.X_OK) else []
