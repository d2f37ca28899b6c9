"""Another format is read rightly or refused with its cause, and the right one is never refused."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import FrameFormat, Link, Receiver, Transmitter
from otfs_runtime._arrays import complex_normal
from otfs_runtime._radio import load_for, simulate_bursts
from otfs_runtime._radio.diagnosis import examiner, watch
from otfs_runtime._signal import MODULATIONS, PROFILES

FORMAT = FrameFormat()
LONG_PROFILES = ("etu", "tdl-d", "tdl-e")
detector_for = functools.cache(load_for)


def record(frames, snr_db=25, offset=3000.0, profile="paper", paths=4, **fields):
    frame_format = FrameFormat(**fields)
    shared = {key: value for key, value in fields.items() if hasattr(Link, key)}
    link = Link(snr_db=snr_db, profile=profile, paths=paths, **shared)
    bursts = list(
        simulate_bursts(frame_format, link, frames, seed=2, carrier_offset=offset, max_gap=200)
    )
    return np.concatenate([each.samples for each in bursts]), np.stack([b.bits for b in bursts])


def receive(samples, chunk=1 << 16, **fields):
    frame_format = FrameFormat(**fields)
    receiver = Receiver(frame_format, detector_for(frame_format))
    chunks = (samples[i : i + chunk] for i in range(0, len(samples), chunk))
    return list(receiver.receive(chunks)), receiver.doubt


def assert_refused(frames, doubt, flags):
    assert doubt.endswith(f"; give {flags}")
    assert all(frame.damaged and frame.doubt for frame in frames)


def ber(frames, bits):
    return (np.stack([frame.bits for frame in frames]) != bits).mean()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--modulation qpsk", "the modulation is qpsk"),
        ("--pilot-db 28", "the pilot is 28 dB"),
        ("--cyclic-prefix 16", "the prefix is 16 samples"),
        ("--grid 48x12 --max-delay 5 --modulation 64qam", "the grid is 48x12"),
    ],
)
def test_the_flags_that_are_named_mend_the_recording(cli, flags, cause):
    cli("simulate", "a.cf32", "--snr-db", 35, "--truth", "sent.npz", *flags.split())
    output = cli("receive", "a.cf32", "-o", "out.npz", status=3)
    assert cause in output
    assert output.strip().endswith(f"give {flags}")
    assert np.load("out.npz")["damaged"].all()
    assert all(cause in doubt for doubt in np.load("out.npz")["doubt"])
    cli("receive", "a.cf32", "-o", "out.npz", *flags.split())
    assert (np.load("out.npz")["bits"] != np.load("sent.npz")["bits"]).mean() < 1e-3
    assert not any(np.load("out.npz")["doubt"])


@pytest.mark.parametrize(
    ("swap", "offset"), [(True, 0), (True, -20e3), (True, 45e3), (False, 300e3), (False, -480e3)]
)
def test_swapped_or_far_off_tune(cli, swap, offset):
    samples, bits = record(8, 35, offset)
    Path("a.cf32").write_bytes((1j * samples.conj() if swap else samples).tobytes())
    flags = cli("receive", "a.cf32", status=3).split("; give ")[1].split()
    assert ("--swap-iq" in flags) == swap
    cli("receive", "a.cf32", "-o", "out.npz", *flags)
    np.testing.assert_array_equal(np.load("out.npz")["bits"], bits)
    assert np.load("out.npz")["carrier_offset"].mean() == pytest.approx(offset, abs=1500)


@pytest.mark.parametrize("offset", [28e3, -30e3, 40e3, -60e3, 95e3, -170e3])
@pytest.mark.parametrize(("snr_db", "chunk"), [(14, 1 << 16), (40, 1500)])
def test_an_aliased_offset_costs_nothing(offset, snr_db, chunk):
    samples, bits = record(10, snr_db, offset)
    frames, doubt = receive(samples, chunk)
    assert doubt is None
    assert ber(frames, bits) <= 1.15 * ber(receive(record(10, snr_db, 0)[0])[0], bits)
    np.testing.assert_allclose([frame.carrier_offset for frame in frames], offset, atol=4700)


@pytest.mark.parametrize(("sent", "read"), list(itertools.permutations(MODULATIONS, 2)))
@pytest.mark.parametrize(("count", "snr_db"), [(2, 30), (30, 14)])
def test_each_modulation_read_as_each_other(sent, read, count, snr_db):
    if "256qam" in (sent, read):  # below 22 dB it looks like 64-QAM
        snr_db += 8
    samples, _ = record(count, snr_db, modulation=sent)
    assert_refused(*receive(samples, modulation=read), f"--modulation {sent}")


@pytest.mark.parametrize(
    ("fields", "flags"),
    [
        *(({"pilot_db": level}, f"--pilot-db {level}") for level in (16, 23, 27, 45)),
        *(({"cyclic_prefix": size}, f"--cyclic-prefix {size}") for size in (12, 40, 64)),
        *(({"max_delay": delay}, f"--max-delay {delay}") for delay in (0, 7, 9, 20)),
        ({"max_delay": 6, "cyclic_prefix": 10}, "--max-delay 6 --cyclic-prefix 10"),
        *(
            ({"delay_bins": size, "doppler_bins": slots}, f"--grid {size}x{slots}")
            for size, slots in [(32, 32), (64, 14), (64, 32), (128, 16)]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize(("count", "snr_db"), [(3, 32), (12, 16)])
def test_other_formats_are_named(fields, flags, count, snr_db):
    assert_refused(*receive(record(count, snr_db, **fields)[0]), flags)


def test_of_modulations_that_look_alike_the_sparser_is_named():
    assert_refused(*receive(record(30, 14, modulation="256qam")[0]), "--modulation 64qam")


def test_live_frames_wait_while_the_evidence_builds():
    samples, _ = record(12, 14, modulation="64qam")
    assert_refused(*receive(samples, chunk=1000), "--modulation 64qam")


def test_a_delay_spread_beyond_the_guards_is_named():
    frames, doubt = receive(record(10, profile="long-delay")[0])
    assert "larger --max-delay" in doubt
    assert all(frame.damaged for frame in frames)


def test_dopplers_far_from_their_mean_are_unwrapped():
    samples, bits = record(30, 30, profile="fast")
    frames, doubt = receive(samples)
    assert doubt is None
    assert max(abs(frame.channel.dopplers).max() for frame in frames) > 9
    assert (
        sum((frame.bits != sent).mean() > 0.01 for frame, sent in zip(frames, bits, strict=True))
        <= 1
    )


@pytest.mark.parametrize("fields", [{"modulation": "qpsk"}, {"cyclic_prefix": 24}])
def test_a_doubt_comes_and_goes_with_its_cause(fields):
    good, bad = record(30)[0], record(10, **fields)[0]
    frames, _ = receive(np.concatenate([good, bad, good]), chunk=4000)
    wrong = [frame for frame in frames if 0 <= frame.start + 20 - len(good) < len(bad)]
    assert all(frame.damaged for frame in wrong)
    assert wrong[-1].doubt
    assert not any(frame.damaged for frame in frames[:30] + frames[-15:])


def test_a_swapped_burst_is_noticed_in_a_long_silence():
    burst = 1j * record(3)[0].conj()
    noise = 0.05 * complex_normal(np.random.default_rng(0), (300_000,))
    assert_refused(*receive(np.concatenate([noise, burst, noise])), "--swap-iq")


@pytest.mark.parametrize("profile", sorted(set(PROFILES) - {"long-delay"}))
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_no_false_alarm(profile, modulation):
    # These profiles reach far past the default guards, so their frames would be damaged.
    fields = {"modulation": modulation} | ({"max_delay": 18} if profile in LONG_PROFILES else {})
    for snr_db in (14, 40):
        samples, _ = record(12, snr_db, profile=profile, **fields)
        frames, doubt = receive(samples, **fields)
        assert doubt is None
        assert sum(not frame.damaged for frame in frames) >= 10


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def test_a_proven_format_is_not_searched_again_on_a_fading_channel(monkeypatch):
    searches = count_calls(monkeypatch, watch, "survey")
    frames, doubt = receive(record(100, 20, profile="eva")[0], 8192)
    assert (len(frames), doubt) == (100, None)
    assert len(searches) <= 2


@pytest.mark.parametrize("profile", LONG_PROFILES)
def test_echoes_past_the_guards_do_not_blame_the_format(profile):
    samples, bits = record(12, 40, profile=profile)
    frames, doubt = receive(samples)
    assert doubt is None
    assert ber(frames, bits) < 3e-4
    assert max(frame.residual_db for frame in frames) < 2
    # ETU's last echo holds some frames near 26 dB, which after clean ones counts as a jump in the
    # noise. Rounding, and so the CPU, decides whether that marks one frame or two.
    marked = [frame.snr_db for frame in frames if frame.damaged]
    assert len(marked) <= (2 if profile == "etu" else 0)
    assert all(snr_db < 28 for snr_db in marked)


@pytest.mark.parametrize("snr_db", [14, 40])
def test_no_false_alarm_in_dense_fading(snr_db):
    rng, bursts = np.random.default_rng(3), []
    for bits in rng.integers(0, 2, (20, FORMAT.bits_per_frame)):
        sent = np.pad(Transmitter().transmit(bits), 30)
        burst = 10 ** (-snr_db / 20) * complex_normal(rng, sent.shape)
        for delay in rng.exponential(1.5, 30):
            lags = np.arange(24) - 4 - delay
            echo = np.convolve(sent, np.sinc(lags) * np.exp(-((lags / 3) ** 2)))[: len(sent)]
            turns = np.cos(rng.uniform(0, np.pi)) * np.arange(len(sent)) / 1024 + rng.random()
            burst += echo * np.exp(2j * np.pi * turns) / 30**0.5
        bursts.append(burst)
    frames, doubt = receive(np.concatenate(bursts), chunk=3000)
    assert (len(frames), doubt) == (20, None)


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("payload", [b"\0", b"\xff", b"plain text, never scrambled. "])
@pytest.mark.parametrize("noise_level", [0, 0.03])
def test_no_false_alarm_on_a_payload_that_is_not_random(modulation, payload, noise_level):
    frame_format = FrameFormat(modulation=modulation)
    bits = np.resize(
        np.unpackbits(np.frombuffer(payload, np.uint8)), (4, frame_format.bits_per_frame)
    )
    sent = Transmitter(frame_format).transmit(bits)
    if modulation == "256qam":  # its levels are half as far apart as 64-QAM's
        noise_level /= 2
    noise = noise_level * complex_normal(np.random.default_rng(0), sent.shape)
    frames, doubt = receive(sent + noise, modulation=modulation)
    assert (ber(frames, bits), doubt) == (0, None)
    assert not any(frame.damaged for frame in frames)


@pytest.mark.parametrize("missing", [70, 200, 330, 520, 600, 650])
def test_a_frame_cut_short_is_not_taken_for_a_smaller_grid(missing):
    frames, doubt = receive(record(1, modulation="qpsk")[0][:-missing], modulation="qpsk")
    assert ([frame.damaged for frame in frames], doubt) == ([True], None)


@pytest.mark.parametrize(("fields", "most"), [({}, (15, 0)), ({"doppler_bins": 14}, (70, 4))])
def test_the_work_of_checking_is_bounded(monkeypatch, fields, most):
    audits = count_calls(monkeypatch, examiner, "audit")
    surveys = count_calls(monkeypatch, watch, "survey")
    receive(record(200, 14, **fields)[0])
    assert 0 < len(audits) <= most[0]
    assert len(surveys) <= most[1]
