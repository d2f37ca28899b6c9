"""`transmit --repair`."""

import sys
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import FrameFormat, OtfsError
from otfs_runtime._io.transfer import repair, sending

LENGTH, ROOM = FrameFormat().samples_per_frame, 352
CONTENT = np.random.default_rng(0).bytes(39 * ROOM + 7)


def send(cli, *flags, content=CONTENT):
    """The samples of each frame."""
    Path("sent.bin").write_bytes(content)
    cli(
        "transmit",
        "sent.bin",
        "-o",
        "all.cf32",
        "--samples-per-symbol",
        1,
        "--code-rate",
        "none",
        *flags,
    )
    return np.fromfile("all.cf32", np.complex64).reshape(-1, LENGTH)


def hear(cli, frames, status=0):
    np.pad(np.ravel(frames), 300).tofile("air.cf32")
    return cli("receive", "air.cf32", "--payload", "got.bin", status=status)


@pytest.mark.parametrize("kept", [slice(40), slice(6, None), slice(None, 5, -1)], ids=str)
def test_any_enough_frames_give_the_file(cli, kept):
    frames = send(cli, "--repair", "20%")
    assert len(frames) == 48
    assert ("6 frames were repaired" in hear(cli, frames[kept])) == (kept != slice(40))
    assert Path("got.bin").read_bytes() == CONTENT


@pytest.mark.parametrize("size", [0, 1, ROOM, 3 * ROOM + 1])
def test_repair_frames_alone_give_a_small_file(cli, size):
    hear(cli, send(cli, "--repair", "5", content=CONTENT[:size])[4:][::-1], 0)
    assert Path("got.bin").read_bytes() == CONTENT[:size]


def test_a_long_file_is_dealt_to_groups(cli, monkeypatch):
    monkeypatch.setattr(repair, "_GROUP_PIECES", 15)
    frames = send(cli, "--repair", "0.4")
    assert "12 frames were repaired" in hear(cli, np.delete(frames, range(28, 40), 0))
    assert Path("got.bin").read_bytes() == CONTENT


@pytest.mark.parametrize("room", [8, 65528])
def test_the_largest_group_is_one_block_of_the_files_own_pieces(room):
    count = min(repair._GROUP_BYTES // room, repair._GROUP_PIECES)
    rng, groups = np.random.default_rng(0), repair.Groups(count, room)
    pieces = {index: rng.bytes(room) for index in range(count)}
    pieces |= dict(groups.repairs(pieces.get, 3))
    lost = pieces.pop(5)
    assert list(groups.recovered(pieces.get, pieces)) == [(5, lost)]


def test_too_few_frames_leave_a_partial_file(cli):
    assert "lost frames 0 to 8" in hear(cli, send(cli, "--repair", "20%")[9:], status=4)
    assert Path("got.bin.partial").read_bytes() == bytes(9 * ROOM) + CONTENT[9 * ROOM :]


def test_sendings_with_and_without_repair_do_not_mix(cli):
    hear(cli, np.vstack([send(cli, "--repair", "20%")[:20], send(cli)]))
    assert Path("got.bin").read_bytes() == CONTENT


def test_without_raptorq(cli, monkeypatch):
    frames = send(cli, "--repair", "20%")
    monkeypatch.setitem(sys.modules, "raptorq", None)
    assert "[repair]" in cli("transmit", "sent.bin", "-o", "x.cf32", "--repair", "1%", status=1)
    assert "[repair]" in hear(cli, frames[1:], status=4)
    assert "all 13735 bytes" in hear(cli, frames)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o x.cf32 --repair 20", "repair: must be"),
        ("-o x.cf32 --repair nan", "repair: must be"),
        ("-o x.cf32 --repair 1% --grid 8192x64", "use a smaller grid"),
        ("-o x.ci16 --level-db -10", "applies to float samples"),
    ],
)
def test_bad_flags_are_named(cli, flags, cause):
    Path("sent.bin").write_bytes(CONTENT)
    assert cause in cli("transmit", "sent.bin", *flags.split(), status=1)
    assert not list(Path().glob("x.*"))


def test_a_file_that_changes_before_its_repair_frames_is_refused(tmp_path, monkeypatch):
    (source := tmp_path / "in.bin").write_bytes(bytes(2000))
    repairs = sending._repairs

    def changed(*arguments):
        source.write_bytes(b"x" * 2000)
        yield from repairs(*arguments)

    monkeypatch.setattr(sending, "_repairs", changed)
    with pytest.raises(OtfsError, match="changed while it was being sent"):
        sending.transmit_file(source, tmp_path / "air.cf32", FrameFormat(), repair=0.5)
    assert not (tmp_path / "air.cf32").exists()
