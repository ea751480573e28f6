import subprocess
import sys

from tests.conftest import ROOT
from tests.waiting import PATIENCE_S


def test_one_round_of_every_fault_is_accounted_for():
    command = [sys.executable, ROOT / "tools/soak.py", "--seconds", "1", "--rate", "50e3"]
    result = subprocess.run(command, capture_output=True, text=True, check=False, timeout=2 * PATIENCE_S)
    heading, *verdicts = result.stdout.splitlines() or [result.stderr]
    assert heading.startswith("17 faults of 17 kinds")
    # Memory has not settled in so short a run, and time to stop depends on the machine.
    exact = [line for line in verdicts if "memory" not in line and "SIGTERM" not in line]
    assert len(exact) > 10
    assert [line for line in exact if not line.startswith("ok")] == []
