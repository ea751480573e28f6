"""Write docs/counters.md from the declarations in rtbf/counters.py."""

from pathlib import Path

from rtbf.counters import FAULTS, ROUTINE

PAGE = Path(__file__).resolve().parents[1] / "docs" / "counters.md"
HEAD = """# Counters

The status lists a counter once it has moved, and names the faults among them under `faults`. A fault is
logged as a warning. [Lost samples](daemon.md#what-it-promises) are counted apart, by cause.
"""


def render() -> str:
    def table(title: str, counters: dict[str, str]) -> str:
        rows = "".join(f"| `{name}` | {meaning} |\n" for name, meaning in sorted(counters.items()))
        return f"\n| {title} | Meaning |\n|---|---|\n{rows}"

    return HEAD + table("Fault", FAULTS) + table("Routine", ROUTINE)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
