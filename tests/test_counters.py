"""Every counter is declared once, and the manual shows that declaration."""

import ast
import logging
from pathlib import Path

from rtbf.counters import FAULTS, ROUTINE
from rtbf.events import Events
from tools.counters_page import PAGE, render

SOURCES = [path for path in (Path(__file__).parents[1] / "rtbf").rglob("*.py") if path.name != "counters.py"]


def calls(*names):
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in names and node.args:
                yield node


def test_what_the_source_counts_is_declared():
    firsts = [call.args[0] for call in calls("count") if "events" in ast.unparse(call.func).lower()]
    counted = {first.value for first in firsts if isinstance(first, ast.Constant)}
    assert len(counted) > 40
    assert counted - ROUTINE.keys() - FAULTS.keys() == set()


def test_what_is_declared_is_counted():
    text = "".join(path.read_text(encoding="utf-8") for path in SOURCES)
    # A sound card's counters are put together from its direction and the event.
    ends = (
        name.removeprefix("soundcard_input_").removeprefix("soundcard_output_") for name in ROUTINE | FAULTS
    )
    assert [end for end in ends if f'"{end}"' not in text] == []
    assert not ROUTINE.keys() & FAULTS.keys()


def test_faults_are_warnings_and_stand_apart(caplog):
    events = Events()
    with caplog.at_level(logging.INFO, "rtbf"):
        events.count("connects", "hello")
        events.count("disconnects", "gone")
    assert [record.levelname for record in caplog.records] == ["INFO", "WARNING"]
    assert events.faults == ["disconnects"]


def test_the_manual_has_the_same_table():
    assert PAGE.read_text(encoding="utf-8") == render(), "run python tools/counters_page.py"
