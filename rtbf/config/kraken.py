"""The table for a KrakenSDR."""

from typing import Annotated, Literal

from pydantic import Field

from rtbf.config.base import Count, Table
from rtbf.config.devices import Name


class KrakenSourceConfig(Table):
    kind: Literal["kraken"]
    host: Name = "127.0.0.1"
    port: Annotated[Count, Field(le=65535)] = 5000
    """Heimdall v1's. Unless it is given, v2's is tried as well."""
    timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 10.0
