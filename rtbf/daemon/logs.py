"""The daemon's log, for people or as one JSON object a line."""

import json
import logging
from datetime import UTC, datetime

_PEOPLE = "%(asctime)s %(levelname)-7s %(message)s"
_OF_EVERY_RECORD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "v": 1,
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        } | {key: value for key, value in vars(record).items() if key not in _OF_EVERY_RECORD}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def configure_logs(style: str) -> None:
    """Send the log, and Python's warnings with it, to standard error as "text" or "json"."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if style == "json" else logging.Formatter(_PEOPLE, "%F %T"))
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
