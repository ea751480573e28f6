"""Where a control socket is when nobody says: a file named after the daemon, in a private folder."""

import contextlib
import itertools
import os
import re
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from rtbf.config.sockets import MAX_IPC_BYTES
from rtbf.errors import RunError
from rtbf.transport.endpoint import is_listening

_SERVICE_FOLDER = Path("/run/rtbf")
_SHARED_FOLDER = Path("/tmp")
_SUFFIX = ".sock"
_SHORTEST_NAME, _LONGEST_NAME = 8, 32


def has_local_sockets() -> bool:
    """False on Windows, where a daemon can only be reached by a tcp address."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return sys.platform != "win32"


@contextlib.contextmanager
def claim_address(name: str) -> Iterator[str]:
    """Yield a free address for the daemon `name`, which no other daemon can take until the body ends."""
    import fcntl

    folder = _folder()
    if folder is None:
        tried = " or ".join(map(str, _candidates()))
        raise RunError(f"the control socket needs a private, writable folder with a short path, not {tried}")
    name = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[: min(_LONGEST_NAME, _room(folder))]
    try:
        folder.mkdir(0o700, exist_ok=True)
        if not _is_private(folder):
            raise RunError(f"{folder} is open to other users")
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise RunError(f"cannot keep the control socket in {folder}: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        paths = (folder / f"{free}{_SUFFIX}" for free in names)
        yield f"ipc://{next(itertools.filterfalse(is_listening, paths))}"
    finally:
        os.close(lock)


def running_daemons() -> dict[str, str]:
    """Return the address of each of this user's daemons by name, and of the system's if it is in reach."""
    if not has_local_sockets():
        return {}
    folders = [folder for folder in [_folder()] if folder and _is_private(folder)]
    paths = (path for folder in [_SERVICE_FOLDER, *folders] for path in _sockets(folder))
    return {path.stem: f"ipc://{path}" for path in paths if is_listening(path)}


def _folder() -> Path | None:
    """Return the first folder that will do. A daemon and its clients choose alike."""
    return next(filter(_will_do, _candidates()), None)


def _candidates() -> Iterator[Path]:
    if given_by_systemd := os.environ.get("RUNTIME_DIRECTORY"):
        yield Path(given_by_systemd.split(":")[0]).absolute()
    if session := os.environ.get("XDG_RUNTIME_DIR"):
        yield Path(session, "rtbf").absolute()
    for shared in filter(None, (os.environ.get("TMPDIR"), str(_SHARED_FOLDER))):
        yield Path(shared, f"rtbf-{os.getuid()}").absolute()


def _will_do(folder: Path) -> bool:
    if _room(folder) < _SHORTEST_NAME:
        return False
    if os.path.lexists(folder):
        return _is_private(folder) and os.access(folder, os.R_OK | os.W_OK | os.X_OK)
    return os.path.isdir(folder.parent) and os.access(folder.parent, os.W_OK | os.X_OK)


def _room(folder: Path) -> int:
    """Return how long a name fits in an ipc address in `folder`."""
    return MAX_IPC_BYTES - len(bytes(folder / f"-999{_SUFFIX}"))


def _is_private(folder: Path) -> bool:
    """Anyone can make a folder under /tmp, so it counts only if it is ours and closed to the world."""
    try:
        status = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o027


def _sockets(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*{_SUFFIX}")) if os.access(folder, os.R_OK | os.X_OK) else []
