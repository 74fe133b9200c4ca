"""Runs a program under valgrind's callgrind, and reads what it counted."""

import re
from pathlib import Path


def command(dump: Path, *options: str) -> list[str]:
    """The words that go before the program's own."""
    return ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={dump}", *options]


def totals(dump: Path) -> dict[str, int]:
    """By callgrind's name for each event, such as Ir for instructions. An empty dump has none."""
    fields = dict(re.findall(r"^(events|totals): (.*)", dump.read_text(), re.M))
    events, counts = (fields.get(name, "").split() for name in ("events", "totals"))
    # Zeros at the end are left out.
    return dict.fromkeys(events, 0) | dict(zip(events, map(int, counts), strict=False))
