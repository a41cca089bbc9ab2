"""Imports point one way, as docs/architecture.md lists the rooms."""

import re

from support import ROOT


def test_each_room_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
    floors = {room: floor for floor, row in enumerate(rows) for room in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "jax_meabc").rglob("*.py"):
        room = path.relative_to(ROOT / "jax_meabc").parts[0].removesuffix(".py")
        used = re.findall(r"^\s*from jax_meabc(?:\.| import )(\w+)", path.read_text(), re.M)
        assert room.startswith("__") or all(floors[other] <= floors[room] for other in used), path
