"""What the import linter cannot see: the order of the kernel's rooms, and names used twice."""

import re
from collections import Counter

from support import ROOT

RADIO = ROOT / "runtime/kernel/radio"
# What each room may include, beside itself. The files at the top may include any.
BELOW = {
    "math": set(),
    "tables": {"math"},
    "coding": {"math"},
    "sync": {"math", "tables"},
    "estimation": {"math", "tables"},
    "detection": {"math", "tables", "estimation"},
}


def test_the_receivers_rooms_include_only_those_below():
    assert {each.name for each in RADIO.iterdir() if each.is_dir()} == BELOW.keys() - {"tables"}
    seen = set()
    for path in [*RADIO.rglob("*.h"), *RADIO.rglob("*.cpp")]:
        room = path.relative_to(RADIO).parts[0].partition(".")[0]
        if room in BELOW:
            included = set(re.findall(r'#include "radio/(\w+)', path.read_text()))
            assert included <= BELOW[room] | {room}, path
            seen.add(room)
    assert seen == BELOW.keys()


def test_no_two_classes_share_a_name():
    folders = ("runtime/otfs_runtime", "otfs_deploy", "bench", "export")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    names = Counter(
        name for path in sources for name in re.findall(r"^class _?(\w+)", path.read_text(), re.M)
    )
    assert "Receiver" in names
    assert [name for name, count in names.items() if count > 1] == []
