"""The receiver: its accuracy, its streams and threads, and what it returns."""

import copy
import dataclasses
import functools
import gc
import os
import pickle

import numpy as np
import pytest

from otfs_runtime import FrameFormat, Link, OtfsError, Qam, Receiver, Transmitter, to_grid
from otfs_runtime._radio.diagnosis.extract import _align
from otfs_runtime._radio.simulation.simulate import simulate_bursts
from radio import (
    detector_for,
    m_sequence,
    noisy,
    random_qpsk,
    receive,
    receiver_for,
    score,
    send,
    simulated,
    tuned,
)
from support import on_linux

FORMAT = FrameFormat()
FORMATS = {
    "plain": FORMAT,
    "own": FrameFormat(custom_preamble=m_sequence(7), samples_per_symbol=2, guard="slot-cp"),
}


def grid_of(bits):
    grid = FORMAT.pilots
    grid[FORMAT.data_mask] = Qam("16qam").modulate(bits.reshape(-1, 4))
    return grid


def bit_errors(frames, sent):
    return int((np.stack([frame.bits for frame in frames]) != sent.bits).sum())


def errors_with_the_true_channel(bursts, snr_db):
    """Each grid goes through its taps again, with a prefix as long as they need."""
    errors, mask = 0, FORMAT.data_mask
    for seed, burst in enumerate(bursts):
        data = burst.channel.apply(grid_of(burst.bits) * mask)
        y = noisy(data.ravel(), snr_db, seed=seed).reshape(data.shape)
        found = detector_for(FORMAT).detect(y, burst.channel, 10 ** (-snr_db / 10), mask=mask)
        errors += (found.bits[mask].ravel() != burst.bits).sum()
    return errors


@pytest.mark.parametrize(
    ("profile", "of_ideal", "of_no_passes"),
    # At 120 km/h EVA's errors lie in deep fades, where passes gain nothing.
    [("eva", 1.3, 1.02), ("etu", 1.8, 0.7)],
)
def test_3gpp_channels(profile, of_ideal, of_no_passes):
    sent, bursts = simulated(FORMAT, 60, profile=profile, snr_db=20)
    ideal = errors_with_the_true_channel(bursts, 20)
    usual, no_passes = (
        bit_errors(receive(FORMAT, sent.samples, **options), sent)
        for options in ({}, {"refine": 0})
    )
    assert 0.7 * ideal < usual < of_ideal * ideal
    assert usual < of_no_passes * no_passes


def test_llrs_foretell_the_errors():
    sent, _ = simulated(FORMAT, 40, profile="eva", snr_db=15)
    frames = receive(FORMAT, sent.samples)
    expected = sum((0.5 - 0.5 * np.tanh(abs(frame.llr) / 2)).sum() for frame in frames)
    assert expected == pytest.approx(bit_errors(frames, sent), rel=0.3)


@pytest.mark.parametrize("delay", [-12, 11, 15])
def test_an_echo_beyond_the_pilots_guard(delay):
    sent = send(FORMAT, 8, [(0.9, 12, 0.3), (0.44j, 12 + delay, -0.8)])
    frames = receive(FORMAT, noisy(sent.samples, 28))
    lost, false, ber = score(frames, sent)
    assert (lost, false) == (0, 0)
    assert ber < 1e-3
    assert np.median([frame.snr_db for frame in frames]) > 26


@functools.cache
def changing_stream(name):
    """Long enough for frames to start from what others left, with a fault in the middle."""
    sent, _ = simulated(FORMATS[name], 30, 40e3, profile="eva", snr_db=18)
    samples = np.delete(sent.samples, np.s_[sent.starts[9] + 500 : sent.starts[9] + 800]) + 0.1
    frames = receive(FORMATS[name], samples)
    assert [index for index, frame in enumerate(frames) if frame.damaged] == [9]
    return samples, frames


def assert_same_frames(first, second):
    assert len(first) == len(second)
    for ours, theirs in zip(first, second, strict=True):
        for name in ("start", "carrier_offset", "noise_var", "damaged", "llr", "symbols"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)


@pytest.mark.parametrize(
    ("size", "threads", "wait"),
    [(37, 1, True), (1160, 1, False), (10**6, 2, True), (1160, 2, True), (601, 2, False)],
)
@pytest.mark.parametrize("name", FORMATS)
def test_chunks_and_threads_change_nothing(name, size, threads, wait):
    (samples, expected), receiver = changing_stream(name), receiver_for(FORMATS[name], threads)
    chunks = np.split(samples, range(size, len(samples), size))
    frames = [frame for chunk in chunks for frame in receiver.feed(chunk, wait=wait)]
    assert_same_frames(frames + receiver.flush(), expected)


def test_a_frame_comes_out_soon_after_its_end():
    sent, receiver = send(FORMAT, 6), receiver_for(FORMAT, 2)
    ends = sent.starts + FORMAT.samples_per_frame + 3 * len(FORMAT.preamble)
    chunks = np.split(noisy(np.pad(sent.samples, (0, 400)), 28), ends)
    assert [len(receiver.feed(chunk)) for chunk in chunks] == [1] * 6 + [0]


@on_linux
def test_a_stream_is_abandoned_while_threads_work_on_it():
    (samples, expected), receiver = changing_stream("plain"), receiver_for(FORMAT, 2)
    gc.collect()
    before = len(os.listdir("/proc/self/task"))
    for _ in range(3):
        stream = receiver.receive(np.array_split(samples, 3))
        next(stream)
        stream.close()
        receiver_for(FORMAT, 2).feed(samples[:9000], wait=False)
    assert_same_frames(list(receiver.receive(samples)), expected)
    gc.collect()
    assert len(os.listdir("/proc/self/task")) <= before + 1  # the last may still be leaving


def one_frame():
    """It outlives its receiver and its detector."""
    sent = send(FORMAT, 1)
    samples = 3 * noisy(tuned(sent.samples, 0.026), 30)
    (frame,) = Receiver().receive(samples)
    return frame, samples, sent.bits[0]


@pytest.mark.parametrize(
    "clone",
    [
        lambda frame: frame,
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        lambda frame: pickle.loads(pickle.dumps(frame)),
    ],
)
def test_the_channel_is_made_on_demand_and_gives_the_received_grid(clone):
    original, samples, bits = one_frame()
    assert original.snr_db == pytest.approx(30, abs=1)
    assert "channel" not in vars(original)
    frame = clone(original)
    assert frame.channel is frame.channel
    assert frame.snr_db == original.snr_db
    body = samples[frame.start + len(FORMAT.preamble) + FORMAT.prefix_length :][:1024]
    y = to_grid(tuned(body, -frame.carrier_offset / FORMAT.sample_rate), 64)
    left = np.mean(abs(y - frame.channel.apply(grid_of(bits))) ** 2)
    assert left == pytest.approx(9e-3, rel=0.15)
    assert frame.noise_var == pytest.approx(9e-3, rel=0.25)
    assert frame.channel.delays[:3].tolist() == [0, 2, 3]
    assert not hasattr(frame, "chanel")


def test_passes_that_swing_never_end_on_spoiled_taps():
    """In frame 294, every third pass learns from decisions that have gone astray."""
    link, options = Link(profile="etu", speed_kmh=300), {"carrier_offset": 2e3, "max_gap": 0}
    bursts = list(simulate_bursts(FORMAT, link, 296, seed=902, **options))
    samples = np.concatenate([each.samples for each in bursts])
    for passes in (4, 7):
        frame = receive(FORMAT, samples, refine=passes)[294]
        assert (frame.bits != bursts[294].bits).sum() < 400


def test_symbols_are_the_data_before_any_decision():
    frame, _, bits = one_frame()
    assert frame.symbols.dtype == np.complex64
    error = np.mean(abs(frame.symbols - grid_of(bits)[FORMAT.data_mask]) ** 2)
    assert 0.8e-3 < error < 4e-3  # the noise is 1e-3, and a linear step magnifies it


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("pattern", [[0], [1], [0, 1, 1, 0, 0, 0, 0, 1]])
def test_a_payload_that_repeats(name, pattern):
    frame_format = FORMATS[name]
    bits = np.resize(pattern, (6, frame_format.bits_per_frame))
    sent = Transmitter(frame_format).transmit(bits, tails=True)
    frames = receive(frame_format, noisy(tuned(sent, 0.01), 28) + 0.1)
    np.testing.assert_array_equal([frame.bits for frame in frames if not frame.damaged], bits)


def interference(kind, count):
    time, noise = np.arange(count), noisy(np.zeros(count), 0)
    return {
        "noise": lambda: noise,
        "bursts": lambda: noise * (0.01 + (time // 700 % 3 == 0)),
        "tones": lambda: np.exp(0.1j * time) + np.exp(-0.3j * time) + 0.01 * noise,
        "tone": lambda: np.exp(0.1j * time) + 0.01 * noise,
        "dc": lambda: 5 + 0.01 * noise,
        "impulses": lambda: noise * (0.01 + 10 * (np.random.default_rng(2).random(count) < 0.003)),
        "comb": lambda: 4 * (time % 64 == 0) + 0.01 * noise,
        "last bit": lambda: np.round(0.3 * noise),
        "sweep": lambda: np.exp(1j * np.pi * time**2 / 5000) + 0.05 * noise,
        "chirps": lambda: np.exp(1j * np.pi * time**2 / 32) + 0.05 * noise,
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("noise", 4_000_000),
        *(
            (kind, 400_000)
            for kind in ("bursts", "tones", "tone", "dc", "impulses", "comb", "last bit")
        ),
        ("sweep", 60_000),
        ("chirps", 25_000),
    ],
)
def test_interference_gives_no_sound_frame(kind, count):
    receiver = receiver_for(FORMAT)
    assert all(frame.damaged for frame in receiver.receive(interference(kind, count)))
    assert receiver.doubt is None


@pytest.mark.parametrize(
    ("kind", "count", "most"),
    [
        *((kind, 100_000, 0) for kind in ("noise", "dc", "impulses", "comb")),
        ("tone", 30_000, 0),
        ("last bit", 60_000, 1),
    ],
)
def test_interference_and_a_short_preamble(kind, count, most):
    receiver = receiver_for(FrameFormat(custom_preamble=random_qpsk(64)))
    assert sum(not each.damaged for each in receiver.receive(interference(kind, count))) <= most
    assert kind == "tone" or receiver.doubt is None


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("count", [0, 1, 63, 130, 700])
def test_a_stream_shorter_than_a_frame(name, count):
    samples = noisy(send(FORMATS[name], 1, max_gap=0).samples, 28)[:count]
    assert [frame.damaged for frame in receive(FORMATS[name], samples)] in ([], [True])


@pytest.mark.parametrize(
    "options",
    [
        {"frame_format": "16qam"},
        {"detector": "vamp-gnn-16qam"},
        {"refine": -1},
        {"refine": True},
        {"threads": 0},
        {"carrier_offset": 1e6},
        {"carrier_offset": np.nan},
        {"recording_rate": 0},
        {"recording_rate": 2.048},
        {"recording_rate": 1e9},
        {"recording_rate": "2e6"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(OtfsError, match=next(iter(options))):
        Receiver(**options)


@pytest.mark.filterwarnings("error")
def test_a_loud_pilot_in_a_blank_frame_is_aligned_without_overflow():
    echoes = np.zeros((1, 3, 16), complex)
    echoes[0, 2] = 1e9
    assert _align(echoes, np.zeros(1), FrameFormat(max_delay=0)).tolist() == [2]
