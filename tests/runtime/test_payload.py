"""A file through `transmit` and `receive --payload`."""

import hashlib
import io
import os
import zlib
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import FrameFormat, OtfsError, Transmitter, write_recording
from otfs_runtime._radio import Framing, Piece
from radio import delayed, noisy, tuned
from support import FIXTURES

FORMAT = FrameFormat()
FRAMING = Framing(FORMAT.bits_per_frame)
ROOM = 3008 // 8 - 21
CONTENT = np.random.default_rng(0).bytes(5 * ROOM + 7)


def frames_of(content, framing=FRAMING):
    return list(framing.split(io.BytesIO(content)))


def record(frames):
    write_recording("air.cf32", np.pad(Transmitter().transmit(frames), 300), FORMAT)


def id_of(content):
    return hashlib.sha256(content).hexdigest()[:8]


def by_the_manual(version=1):
    """A frame of 256 bits that carries b"hello", built from the manual's table."""
    body = bytes([version]) + hashlib.sha256(b"hello").digest()[:4] + bytes(4)
    body += (5).to_bytes(3, "big") + (5).to_bytes(5, "big") + b"hello" + bytes(6)
    body += zlib.crc32(body).to_bytes(4, "big")
    scrambler = hashlib.shake_128(b"otfs payload").digest(32)
    return np.unpackbits(np.frombuffer(body, np.uint8) ^ np.frombuffer(scrambler, np.uint8))


def test_the_layout_of_a_frame_and_its_version():
    np.testing.assert_array_equal(frames_of(b"hello", Framing(256)), [by_the_manual()])
    with pytest.raises(OtfsError, match="upgrade"):
        Framing(256).unpack(by_the_manual(version=3))


def test_no_flipped_bit_passes_and_spare_bits_do_not_matter():
    framing = Framing(203)
    (bits,) = frames_of(b"abc", framing)
    piece = Piece(int(id_of(b"abc"), 16), 0, 3, b"abc")
    flipped = [framing.unpack(each) for each in bits ^ np.eye(203, dtype=np.uint8)]
    assert flipped == [None] * 200 + [piece] * 3
    assert framing.unpack(np.zeros(203, np.uint8)) is None


def test_a_file_of_zeros_is_scrambled():
    assert np.mean(frames_of(bytes(ROOM))) == pytest.approx(0.5, abs=0.03)


def test_a_file_that_changes_while_it_is_sent_is_refused():
    file = io.BytesIO(CONTENT)
    frames = FRAMING.split(file)
    next(frames)
    file.getbuffer()[-1] ^= 1
    with pytest.raises(OtfsError, match="changed"):
        list(frames)


@pytest.mark.parametrize(
    ("size", "name"),
    [(0, "a.cf32"), (1, "a.wav"), (165, "a.cu8"), (166, "a.npy"), (999, "a.sigmf-meta")],
)
def test_a_file_comes_back(cli, size, name):
    Path("sent").write_bytes(CONTENT[:size])
    assert f"in {max(-(-size // 165), 1)} frames" in cli("transmit", "sent", "-o", name)
    assert f"all {size} bytes" in cli("receive", name, "--payload", "got")
    assert Path("got").read_bytes() == CONTENT[:size]


def test_with_no_flags_a_file_crosses_a_radios_full_scale_and_echoes_between_samples(cli):
    cli("transmit", "-", "-o", "a.cf32", stdin=CONTENT * 5)
    sent = np.pad(np.fromfile("a.cf32", np.float32).clip(-1, 1).view(np.complex64), (70_000, 500))
    echoes = ((0.8, 0.5, 1e-3), (0.5j, 1.7, 8e-4), (0.3, 4.4, 1.2e-3))
    heard = sum(gain * tuned(delayed(sent, delay), turns) for gain, delay, turns in echoes)
    samples = noisy(5 * heard, 15, 2).astype(np.complex64).tobytes()
    cli("receive", "-", "--raw", "cf32", "--payload", "got", "-o", "out.npz", stdin=samples)
    assert Path("got").read_bytes() == CONTENT * 5
    assert np.load("out.npz")["crc_ok"].tolist() == [True] * 54


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--samples-per-symbol 1 --recording-rate 3e6",
        "--pilot-db 35 --rolloff 1",
        "--pilot-db 15 --grid 32x128",
        "--doppler-guard 3",
    ],
)
def test_floats_use_the_full_scale_and_stay_within_it(cli, flags):
    assert "Warning" not in cli("transmit", "-", "-o", "a.npy", *flags.split(), stdin=CONTENT * 9)
    assert 0.5 < abs(np.load("a.npy")).max() < 1


def test_a_level_that_is_asked_for_is_kept(cli):
    assert "give --level-db -14 " in cli("transmit", "-", "-o", "a.npy", "--level-db", 0, stdin=b"")
    assert abs(np.load("a.npy")).max() == pytest.approx(4.75, abs=0.02)


@pytest.mark.parametrize(
    "arguments",
    [
        "plain.ci8",
        "shaped.ci8 --samples-per-symbol 2",
        "coded.ci8 --code-rate 3/4",
        "resampled.wav",
        "stored.sigmf-meta",
    ],
)
def test_what_release_0_3_sent_is_read_by_the_same_command(cli, arguments):
    name, *flags = arguments.split()
    cli("receive", FIXTURES / "sent" / name, *flags, "--payload", "got")
    assert Path("got").read_bytes() == bytes(range(256)) * 2


@pytest.mark.parametrize(
    "flags", ["--rolloff 0.5", "--code-rate 3/4", "--code-rate none", "--samples-per-symbol 1"]
)
def test_the_same_flag_at_both_ends_is_enough(cli, flags):
    cli("transmit", "-", "-o", "a.ci16", *flags.split(), stdin=CONTENT)
    cli("receive", "a.ci16", "--payload", "got", *flags.split())
    assert Path("got").read_bytes() == CONTENT


def test_a_bad_sample_during_the_trial_keeps_the_frames_before_it(cli):
    cli("transmit", "-", "-o", "a.npy", stdin=b"short")
    np.save("a.npy", np.r_[np.load("a.npy"), np.nan])
    assert "at sample 2352" in cli("receive", "a.npy", "--payload", "got", status=1)
    assert Path("got").read_bytes() == b"short"


def test_shaped_batches_join_without_seams(cli):
    content, frame_format = CONTENT * 12, FrameFormat(samples_per_symbol=2)
    cli("transmit", "-", "-o", "a.npy", "--code-rate", "none", "--level-db", 0, stdin=content)
    whole = Transmitter(frame_format).transmit(frames_of(content), tails=True)
    assert len(whole) > 2 * 65536
    np.testing.assert_allclose(np.load("a.npy"), whole, atol=1e-6)


def test_lost_frames_are_listed_and_never_passed_as_the_file(cli):
    frames = frames_of(CONTENT)
    frames[2][900] ^= 1
    record([frames[index] for index in (0, 2, 3, 4)])
    Path("got").write_bytes(b"older")
    output = cli("receive", "air.cf32", "--payload", "got", status=4)
    assert f"lost frames 1 to 2 (bytes {ROOM} to {3 * ROOM - 1})" in output
    assert f"lost frame 5 (bytes {5 * ROOM} to {5 * ROOM + 6})" in output
    assert "3 of the 6 frames" in output
    assert Path("got").read_bytes() == b"older"
    kept = CONTENT[:ROOM] + bytes(2 * ROOM) + CONTENT[3 * ROOM : 5 * ROOM] + bytes(7)
    assert Path("got.partial").read_bytes() == kept


def test_a_loop_joined_midway_makes_up_for_a_bad_frame(cli):
    frames = np.array(frames_of(CONTENT) * 2)[3:]
    frames[1, 40] ^= 1
    record(frames)
    assert "1 frames failed their CRC" in cli("receive", "air.cf32", "--payload", "got")
    assert Path("got").read_bytes() == CONTENT


@pytest.mark.parametrize("stray", [slice(5, None), slice(1, None)], ids=str)
def test_frames_of_an_earlier_file_cost_nothing(cli, stray):
    wanted = CONTENT[::-1][: 3 * ROOM]
    record(frames_of(CONTENT)[stray] + frames_of(wanted))
    assert f"other files ({id_of(CONTENT)})" in cli("receive", "air.cf32", "--payload", "got")
    assert Path("got").read_bytes() == wanted
    assert sorted(os.listdir()) == ["air.cf32", "got"]


def test_the_partial_file_is_the_one_of_which_most_came(cli):
    record(frames_of(CONTENT[::-1])[4:] + frames_of(CONTENT)[:3])
    cli("receive", "air.cf32", "--payload", "got", status=4)
    assert Path("got.partial").read_bytes() == CONTENT[: 3 * ROOM].ljust(len(CONTENT), b"\0")


def test_two_whole_files_of_one_size_are_not_mixed(cli):
    other = CONTENT[::-1]
    record(np.stack([frames_of(CONTENT), frames_of(other)], 1).reshape(12, -1))
    receive = ("receive", "air.cf32", "--payload", "got")
    assert "no frame of file 00000000" in cli(*receive, "--payload-id", "0" * 8, status=4)
    assert not Path("got").exists()
    assert f"other files ({id_of(other)})" in cli(*receive, status=4)
    written = {each.name: each.read_bytes() for each in Path().glob("got*")}
    assert written == {"got": CONTENT, f"got.{id_of(other)}": other}
    cli(*receive, "--payload-id", id_of(other))
    assert Path("got").read_bytes() == other


def test_a_try_replaces_only_a_partial_file_that_holds_nothing_more(cli):
    def attempt(content, count):
        record(frames_of(content)[:count])
        name = cli("receive", "air.cf32", "--payload", "got", status=4).split("wrote ")[1]
        return name.split(",")[0], content[: count * ROOM].ljust(len(content), b"\0")

    tries = [attempt(CONTENT, 3), attempt(CONTENT, 4), attempt(CONTENT, 2)]
    tries.append(attempt(CONTENT[::-1], 5))
    assert [name[3:] for name, _ in tries] == [".partial", ".partial", ".partial2", ".partial3"]
    assert {each.name: each.read_bytes() for each in Path().glob("got*")} == dict(tries)


def test_an_error_that_a_crc_misses_is_caught_by_the_hash(cli):
    record([FRAMING.pack(Piece(int(id_of(b"right"), 16), 0, 5, b"wrong"))])
    assert "does not match its hash" in cli("receive", "air.cf32", "--payload", "got", status=1)
    assert not list(Path().glob("*got*"))


def test_what_cannot_work_is_named(cli):
    cli("simulate", "a.sigmf-meta", "--frames", 2, "--snr-db", 30)
    tiny = ("--grid", "32x4", "--modulation", "qpsk")
    for status, message, *arguments in [
        (4, "all 2 frames fail their CRC", "receive", "a", "--payload", "got"),
        (1, "too small to carry a file", "receive", "a", "--payload", "got", *tiny),
        (1, "it is the input", "receive", "a", "--payload", "a.sigmf-data"),
        (1, "another output", "receive", "a", "--payload", "got.npz", "-o", "got.npz"),
        (2, "applies to a --payload", "receive", "a", "--payload-id", "0" * 8),
        (1, "too small to carry a file", "transmit", "a.sigmf-meta", "-o", "got.cf32", *tiny),
        (1, "it is the input", "transmit", "a.sigmf-data", "-o", "a.sigmf-meta"),
        (1, "cannot read absent", "transmit", "absent", "-o", "got.cf32"),
    ]:
        assert message in cli(*arguments, status=status)
    assert not list(Path().glob("*got*"))
