"""Reading a configuration, and putting what is wrong with it into the user's terms."""

import json
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rtbf.config.base import BrokenRule, Table, suggestion
from rtbf.config.model import Config
from rtbf.errors import ConfigError, InputError
from rtbf.stream import StreamInfo
from rtbf.text import read_text

ConfigLike: TypeAlias = Config | Mapping[str, Any] | str | os.PathLike[str]
_Table = TypeVar("_Table", bound=Table)
_ABSENT = object()
_MAX_REPORTED = 10
FLAG_OF = {"sample_rate_hz": "--sample-rate", "carrier_hz": "--carrier"}


def load_config(config: ConfigLike) -> Config:
    """Validate a TOML file or a dict. Relative paths start at the file's folder, or the current one."""
    if isinstance(config, Config):
        return config
    if isinstance(config, Mapping):
        return parse_table(Config, config)
    path = Path(config)
    document = read_toml(path)
    try:
        return parse_table(Config, document, path.parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, ascii_suffices=True)
    except InputError as error:
        raise ConfigError(str(error)) from None
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}{_syntax_hint(text, str(error))}") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply") from None
    # A legacy code page does no harm in a comment, but in a name or a path it would be misread.
    if garbled := re.search("[^'\"]*\ufffd[^'\"]*", repr(document)):
        raise ConfigError(f'{path}: "{garbled[0]}" is not Unicode text; save the file as UTF-8')
    return document


def parse_table(table: type[_Table], document: Mapping[str, Any], folder: Path = Path()) -> _Table:
    """Validate `document` as a `table`, raising `ConfigError` with one line a fault."""
    plain = _plain(document)
    try:
        return table.model_validate(plain, context={"folder": folder})
    except ValidationError as error:
        raise ConfigError("\n".join(_explain(e, plain) for e in error.errors()[:_MAX_REPORTED])) from None


def with_stream(config: Config, info: StreamInfo, origin: str) -> Config:
    """Fill in the rate and carrier that a source states; refuse those that contradict `config`."""
    signal = config.signal
    if info.kind not in (None, signal.kind):
        holds = "complex (iq)" if info.kind == "iq" else "real (audio)"
        raise ConfigError(f'signal.kind = "{signal.kind}", but {origin} holds {holds} samples')
    stated = {"sample_rate_hz": info.sample_rate_hz}
    if signal.kind == "iq":
        stated["carrier_hz"] = info.carrier_hz
    for key, value in stated.items():
        ours = getattr(signal, key)
        if value and ours is None:
            signal = signal.model_copy(update={key: float(value)})
        elif value and not math.isclose(ours, value, rel_tol=1e-4):
            raise ConfigError(
                f"signal.{key} = {ours:.10g}, but {origin} states {value:.10g}; "
                f"correct or remove the key ({FLAG_OF[key]})"
            )
    return config.model_copy(update={"signal": signal})


def _plain(value: Any) -> Any:
    """Turn the tuples and NumPy values that a Python caller may pass into what TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _syntax_hint(text: str, message: str) -> str:
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()
    if "\ufffd" in line.partition("#")[0]:
        return "\nthis line is not Unicode text; save the file as UTF-8"
    if re.search(r"=\s*-?\d+,\d", line):
        return f"\n    {line}\nTOML writes numbers with a decimal point, not a comma"
    if re.search("[\u2018\u2019\u201c\u201d\u2212\u00a0]", line):
        return f"\n    {line}\nthis line has typographic quotes, minus signs or spaces; type plain ones"
    if re.search(r'"[^"]*\\', line):
        return f"\n    {line[:200]}\nwrite a path with forward slashes, or in 'single quotes'"
    return f"\n    {line[:200]}" if line and line.expandtabs().isprintable() else ""


def _explain(error: ErrorDetails, document: dict[str, Any]) -> str:
    steps: list[str | int] = list(error["loc"])
    # pydantic puts the chosen `kind` of a source or sink into the location.
    tag_at = {"source": 1, "sink": 2}.get(str(steps[0])) if steps else None
    if tag_at is not None:
        del steps[tag_at : tag_at + 1]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, BrokenRule):
        steps += [int(s) if s.isdigit() else s for s in re.findall(r"[^.\[\]]+", cause.key)]
    elif error["type"].startswith("union_tag"):
        steps.append("kind")

    value: Any = document
    for step in steps:
        try:
            value = value[step]
        except (KeyError, IndexError, TypeError):
            value = _ABSENT
    key = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")
    if value is not _ABSENT and not isinstance(value, dict):
        shown = json.dumps(value, default=str, ensure_ascii=False)
        key += f" = {shown if len(shown) <= 80 else shown[:77] + '...'}"
    return f"{key}: {_rule(error, value)}"


def _rule(error: ErrorDetails, value: Any) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind in ("missing", "union_tag_not_found"):
        return "is required"
    if kind == "value_error":
        return str(context["error"])
    if kind in ("literal_error", "union_tag_invalid"):
        expected = context.get("expected") or context["expected_tags"]
        hint = suggestion(str(value), re.findall(r"'([^']*)'", expected))
        return f"must be one of {expected}" + (f"; {hint}" if hint.endswith("?") else "")
    if kind in ("model_type", "model_attributes_type"):
        return "must be a table, written [name]" if len(error["loc"]) == 1 else "must be a table"
    if kind == "list_type" and isinstance(value, dict):
        return "must be a list of tables, each written [[name]] with double brackets"
    is_quoted = isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?|true|false", value.lower())
    if is_quoted and kind in ("float_type", "int_type", "bool_type"):
        return f"must be written {value.lower()}, without quotes"
    return re.sub(r"^\w+ should", "must", error["msg"]).replace(" after validation", "")
