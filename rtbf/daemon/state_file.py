"""The file that `rtbf ctl save` writes, and `control.restore` reads."""

import json
import os
import tempfile
from pathlib import Path

from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.errors import ConfigError, InputError, RunError
from rtbf.pipeline.state import State
from rtbf.text import read_text


def state_path(config: Config, name: str) -> Path:
    """Return `control.state_file`, or else a file named after the daemon where its user keeps state."""
    if config.control and config.control.state_file:
        return config.control.state_file
    if given_by_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(given_by_systemd.split(":")[0], f"{name}.json").absolute()
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home, "rtbf", f"{name}.json").absolute()


def write_state(path: Path, state: State) -> None:
    """After a crash or a power cut at any moment, `path` holds the old state or the new one, whole."""
    text = json.dumps(state.to_dict() or {"version": state.version}, indent=2) + "\n"
    if path.exists() and not path.is_file():
        raise RunError(f"cannot save to {path}: it is not a regular file")
    try:
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".rtbf-", path.parent) as folder:
            with (draft := Path(folder, path.name)).open("w", encoding="ascii") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise RunError(f"cannot save to {path}: {error.strerror}") from None


def read_state(path: Path) -> State:
    """Raises `InputError`, which does not name the file."""
    try:
        document = json.loads(read_text(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"it is not valid JSON: {error}") from None
    if not isinstance(document, dict) or "version" not in document:
        raise ConfigError("it has no version, so rtbf ctl save did not write it")
    if document["version"] != State().version:
        raise ConfigError(
            f"it has version {document['version']!r:.40}, and this rtbf reads {State().version}"
        )
    return parse_table(State, document, path.parent)
