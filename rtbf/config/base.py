"""What all configuration tables share: strict types, no unknown keys, errors that name the key."""

import difflib
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from rtbf.limits import MAX_FREQUENCY_HZ, MAX_LENGTH, MIN_FREQUENCY_HZ


class BrokenRule(ValueError):
    """Raised by a validator to blame `key`, relative to its own table, for breaking `rule`."""

    def __init__(self, key: str, rule: str) -> None:
        super().__init__(rule)
        self.key = key


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return "did you mean ...?" for the nearest of `choices`, or list them if none is near."""
    choices = list(choices)
    lower = word.lower()
    near = difflib.get_close_matches(lower, choices, n=1) or [c for c in choices if c.startswith(lower)]
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"


class Table(BaseModel):
    """One TOML table."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _know_keys_and_choices(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        for key in table:
            if key not in cls.model_fields:
                raise BrokenRule(str(key), f"unknown key; {suggestion(str(key), cls.model_fields)}")
        return {key: _folded(value, _choices(cls, key)) for key, value in table.items()}

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` that the user set."""
        return [key for key in keys if key in self.model_fields_set and getattr(self, key) is not None]

    def at_most_one(self, *keys: str) -> None:
        if len(given := self.given(*keys)) > 1:
            raise BrokenRule(given[1], f"cannot be combined with {given[0]}")

    def exactly_one(self, *keys: str) -> None:
        self.at_most_one(*keys)
        if not self.given(*keys):
            raise BrokenRule("", f"needs one of {', '.join(keys)}")

    def forbid(self, *keys: str, rule: str) -> None:
        for key in self.given(*keys):
            raise BrokenRule(key, rule)


@functools.cache
def _choices(table: type[Table], key: str) -> frozenset[str]:
    """Return the words of a key's `Literal`, or the kinds of the tables that it may hold."""

    def words(annotation: Any) -> set[str]:
        if isinstance(annotation, type) and issubclass(annotation, Table):
            return set(_choices(annotation, "kind")) if "kind" in annotation.model_fields else set()
        return {annotation} if isinstance(annotation, str) else set().union(*map(words, get_args(annotation)))

    return frozenset(words(table.model_fields[key].annotation))


def _folded(value: Any, choices: frozenset[str]) -> Any:
    """Ignore the case of a choice. A table's `kind` is folded here too, since it selects the class."""
    if choices and isinstance(value, list):
        return [_folded(item, choices) for item in value]
    if isinstance(value, dict) and "kind" in value:
        return value | {"kind": _folded(value["kind"], choices)}
    return value.lower() if isinstance(value, str) and value.lower() in choices else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _beside_config(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("must be a path")
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / os.path.expanduser(value)).absolute()


Whole = Annotated[int, BeforeValidator(_whole)]
"""An integer, which TOML may also spell 1e6."""
Count = Annotated[Whole, Field(ge=1)]
Index = Annotated[Whole, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Frequency = Annotated[Positive, Field(ge=MIN_FREQUENCY_HZ, le=MAX_FREQUENCY_HZ)]
Length = Annotated[Positive, Field(ge=1 / MAX_LENGTH, le=MAX_LENGTH)]
Azimuth = Annotated[float, Field(ge=-360, le=360)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
ConfigPath = Annotated[Path, BeforeValidator(_beside_config)]
"""A path that is relative to the configuration file."""
