"""Keeping up with a live source, on a clock that the tests move."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from otfs_bench._awkward import awkward_streams
from otfs_runtime import FrameFormat, OtfsError, Receiver, Recording, Transmitter
from otfs_runtime._radio import pacing
from otfs_runtime._radio.diagnosis import watch
from otfs_runtime._radio.stream import Stream
from radio import simulated

FORMAT, BUDGET = FrameFormat(), 0.005
RATE, LENGTH = FORMAT.sample_rate, FORMAT.samples_per_frame
AIR = LENGTH / RATE


@pytest.fixture
def clock(monkeypatch):
    """Only reading a frame takes time: `costs[level]` times its time on the air."""
    clock = SimpleNamespace(now=0.0, costs=[0] * 6)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    # The kernel's deadline is on the real clock.
    monkeypatch.setattr(pacing.Pacer, "time_for_passes", 1e6)
    take_report = Stream._take_report

    def charged(stream, report):
        clock.now += clock.costs[report.shed] * AIR
        take_report(stream, report)

    monkeypatch.setattr(Stream, "_take_report", charged)
    return clock


@pytest.fixture(scope="module")
def sent():
    return simulated(FORMAT, 120, profile="eva", snr_db=25)[0]


def replay(clock, receiver, samples, chunk=512):
    """The frames, and each one's delay."""
    frames, delays = [], []
    for first in range(0, len(samples), chunk):
        clock.now = max(clock.now, (first + chunk) / RATE)
        found = receiver.feed(samples[first : first + chunk])
        frames += found
        delays += [clock.now - (frame.start + LENGTH) / RATE for frame in found]
    return frames + receiver.flush(), np.array(delays)


def test_a_fast_receiver_sheds_nothing(clock, sent):
    clock.costs = [0.9] * 6
    frames, _ = replay(clock, Receiver(delay_budget=BUDGET), sent.samples)
    assert not any(frame.shed for frame in frames)
    usual = Receiver().receive(sent.samples)
    np.testing.assert_array_equal([each.llr for each in frames], [each.llr for each in usual])


@pytest.mark.parametrize("enough", [1, 2, 3, 4])
def test_it_sheds_no_more_than_it_must(clock, sent, enough):
    clock.costs = [2 if level < enough else 0.5 for level in range(6)]
    receiver = Receiver(delay_budget=BUDGET)
    frames, delays = replay(clock, receiver, sent.samples)
    assert (len(frames), receiver.dropped) == (120, 0)
    # One slow frame can carry the lag past the next level.
    assert enough <= max(frame.shed for frame in frames) <= enough + 1
    assert np.mean([frame.shed for frame in frames]) < enough
    assert delays.max() < BUDGET
    assert (np.array([frame.bits for frame in frames]) != sent.bits).mean() < 3e-3
    assert replay(clock, Receiver(delay_budget=None), sent.samples)[1].max() > 10 * BUDGET


def test_frames_are_dropped_as_a_last_resort_and_counted(clock, sent):
    clock.costs = [2, 2, 2, 2, 1.5, 0]
    receiver = Receiver(delay_budget=BUDGET)
    frames, delays = replay(clock, receiver, sent.samples)
    assert 20 < receiver.dropped == 120 - len(frames) < 45
    assert delays.max() < BUDGET + AIR
    assert receiver.doubt is None


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_a_code_still_delivers_at_every_level(monkeypatch, level):
    monkeypatch.setattr(pacing.Pacer, "level", level)
    coded = FrameFormat(code_rate=1 / 2)
    sent, _ = simulated(coded, 30, profile="eva", snr_db=22)
    frames = list(Receiver(coded, delay_budget=10).receive(sent.samples))
    assert {(frame.shed, frame.crc_ok) for frame in frames} == {(level, True)}
    np.testing.assert_array_equal([frame.bits for frame in frames], sent.bits)


def test_no_pass_starts_after_the_deadline(monkeypatch):
    samples = simulated(FORMAT, 20, profile="etu", snr_db=18)[0].samples
    monkeypatch.setattr(pacing.Pacer, "time_for_passes", -1)
    frames = list(Receiver(delay_budget=100).receive(samples))
    assert {frame.shed for frame in frames} <= {0, 1}
    assert sum(frame.shed for frame in frames) > 10


@pytest.mark.parametrize("options", [{}, {"delay_budget": "auto"}], ids=str)
def test_with_no_budget_a_source_at_the_airs_pace_loses_nothing(clock, options):
    clock.costs = [30] * 6
    bits = np.random.default_rng(0).integers(0, 2, (60, 3008))
    samples = Transmitter().transmit(bits)

    def chunks():
        for first in range(0, len(samples), 1024):
            clock.now = max(clock.now, first / RATE)
            yield samples[first : first + 1024]

    receiver = Receiver(**options)
    frames = list(receiver.receive(Recording(FORMAT, chunks())))
    np.testing.assert_array_equal([frame.bits for frame in frames if not frame.shed], bits)
    assert receiver.worst_lag == pytest.approx(59 * 29 * AIR, rel=0.03)


@pytest.mark.parametrize(
    ("source", "cost", "ending"),
    [
        ("-", 30, "native, and fell up to 0.5 s behind the air"),
        ("-", 0.9, "native"),
        ("a", 30, "native"),
    ],
)
def test_the_summary_says_when_a_pipe_got_ahead(cli, clock, source, cost, ending):
    clock.costs = [cost] * 6
    cli("simulate", "a", "--raw", "cf32", "--frames", 30)
    (line,) = cli("receive", source, "--raw", "cf32", stdin=Path("a").read_bytes()).splitlines()
    assert line.startswith("30 frames")
    assert line.endswith(ending)


def test_the_command_reports_and_stores_what_was_shed(cli, clock):
    clock.costs = [5] * 5 + [0]
    cli("simulate", "a.cf32", "--frames", 30, "--snr-db", 30)
    output = cli("receive", "a.cf32", "-o", "out.npz", "--delay-budget", 5, "-v")
    stored = np.load("out.npz")
    assert stored["format_version"] == 3
    assert len(stored["shed"]) + stored["dropped"] == 30
    shed = np.count_nonzero(stored["shed"])
    assert f"read {shed} of {len(stored['bits'])} frames with less effort" in output
    assert f"dropped {stored['dropped']} more" in output
    assert output.count("effort shed to level") == shed > 0
    for flags in ([], ["--delay-budget", "off"]):
        assert "budget" not in cli("receive", "a.cf32", "-o", "all.npz", *flags)
        assert np.load("all.npz")["format_version"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay_budget": 0}, "must be a number from 0.001"),
        ({"delay_budget": "off"}, "must be a number"),
    ],
)
def test_bad_budgets(options, message):
    with pytest.raises(OtfsError, match=f"delay_budget: .*{message}"):
        Receiver(**options)


def test_awkward_inputs_start_few_searches_and_hide_no_later_frame(monkeypatch, sent):
    searches, search = [], watch.other_sampling
    monkeypatch.setattr(watch, "other_sampling", lambda *a: searches.append(1) or search(*a))
    for name, samples in awkward_streams(FORMAT, 150, 0).items():
        searches.clear()
        receiver = Receiver()
        receiver.feed(samples)
        assert len(searches) <= {"a tone": 0, "clean 8-bit": 0}.get(name, 7), name
        frames = receiver.feed(sent.samples[: 20 * LENGTH] * abs(samples).max())
        late = [frame for frame in frames if frame.start > len(samples) + LENGTH]
        known = {bits.tobytes() for bits in sent.bits.astype(np.uint8)}
        assert sum(frame.bits.tobytes() in known for frame in late) >= 14, name
