"""Users' own frames, through echoes with Dopplers of their own."""

import itertools

import numpy as np
import pytest

from otfs_runtime import FrameFormat, OtfsError, Qam, Transmitter
from otfs_runtime._arrays import complex_normal
from otfs_runtime._radio.diagnosis.equalise import equalise_taps
from otfs_runtime._signal import GUARDS, MODULATIONS, Taps
from radio import (
    m_sequence,
    noisy,
    random_qpsk,
    receive,
    receiver_for,
    score,
    send,
    simulated,
    tuned,
    zadoff_chu,
)

FIELDS = [
    *({"guard": guard} for guard in GUARDS),
    *({"guard": guard, "cyclic_prefix": 64} for guard in ("frame-cp", "slot-cp", "frame-zp")),
    {"guard": "slot-zp", "max_delay": 4, "cyclic_prefix": 9, "pilot_delay": 59},
    {"pilot_delay": 0},
    {"pilot_delay": 63, "pilot_doppler": 15},
    {"pilot_delay": 32, "pilot_doppler": 8, "pilot_guard": (3, 6)},
    {"pilot_guard": (0, 8)},
    {"pilot_guard": 0},
    {"doppler_guard": 2, "pilot_doppler": 8},
    {"doppler_guard": 0, "pilot_guard": 0},
    *({"doppler_bins": 4, "guard": guard} for guard in GUARDS),
    {"delay_bins": 16, "doppler_bins": 4, "max_delay": 3},
    {"delay_bins": 16, "doppler_bins": 64, "max_delay": 3},
    {"delay_bins": 37, "doppler_bins": 5},
    {"delay_bins": 45, "doppler_bins": 7, "guard": "slot-cp"},
    {"delay_bins": 512, "doppler_bins": 4},
    {"max_delay": 31},
    {"pilot_db": 10},
    {"pilot_db": 50},
    *(
        {"modulation": name, "guard": guard}
        for name, guard in zip(MODULATIONS, itertools.cycle(GUARDS))
    ),
]
PREAMBLES = {
    "zadoff-chu 64": zadoff_chu(64),
    "zadoff-chu 139, root 25": zadoff_chu(139, 25),
    "zadoff-chu 839": zadoff_chu(839),
    "qpsk 128": random_qpsk(128),
    "qpsk 2048": random_qpsk(2048),
    "m-sequence 63": m_sequence(6),
    "m-sequence 511": m_sequence(9),
    "two halves": np.tile(random_qpsk(64), 2),
    "zeros at each end": np.pad(random_qpsk(96), 32),
    "weak": 0.2 * random_qpsk(128),
    "loud": 5 * random_qpsk(128),
}


def named(fields):
    return ",".join(f"{key}={value}" for key, value in fields.items())


def heard(sent, offset=3e3, snr_db=28):
    return noisy(tuned(sent.samples, offset / 1.92e6), snr_db)


@pytest.mark.parametrize("max_gap", [0, 200])
@pytest.mark.parametrize("fields", FIELDS, ids=named)
def test_every_bit_arrives(fields, max_gap):
    frame_format = FrameFormat(**fields)
    sent = send(frame_format, 8, max_gap=max_gap)
    frames = receive(frame_format, heard(sent, snr_db=32))
    assert score(frames, sent) == (0, 0, 0)
    assert [frame.start for frame in frames] == sent.starts.tolist()
    assert np.median([frame.snr_db for frame in frames]) == pytest.approx(32, abs=1.5)


def test_the_loudest_pilot_hides_no_preamble():
    """The estimate of the noise goes no lower than 57 dB under the mean power."""
    frame_format = FrameFormat(pilot_db=60)
    sent = send(frame_format, 12)
    frames = receive(frame_format, heard(sent, snr_db=32))
    assert score(frames, sent) == (0, 0, 0)
    assert np.median([frame.snr_db for frame in frames]) == pytest.approx(28, abs=1)


@pytest.mark.parametrize("profile", ["paper", "eva"])
@pytest.mark.parametrize(
    ("fields", "most"),
    [
        *(({"guard": guard}, 3e-4) for guard in GUARDS),
        ({"pilot_delay": 63, "pilot_doppler": 15, "pilot_guard": (3, 8)}, 3e-4),
        ({"doppler_guard": 4}, 3e-4),
        ({"doppler_guard": 0}, 3e-3),
        ({"doppler_bins": 4}, 3e-3),
        ({"custom_preamble": m_sequence(7)}, 3e-4),
    ],
)
def test_fading_far_off_tune(fields, most, profile):
    frame_format = FrameFormat(**fields)
    sent, _ = simulated(frame_format, 30, -80e3, profile=profile, snr_db=25)
    lost, false, ber = score(receive(frame_format, sent.samples), sent)
    assert (lost, false) == (0, 0)
    assert ber < most


@pytest.mark.parametrize("offset", [3e3, -100e3])
@pytest.mark.parametrize("name", PREAMBLES)
def test_a_preamble_of_ones_own(name, offset):
    frame_format = FrameFormat(custom_preamble=PREAMBLES[name])
    sent = send(frame_format, 6)
    assert score(receive(frame_format, heard(sent, offset)), sent) == (0, 0, 0)


@pytest.mark.parametrize(
    ("preamble", "offset", "most_lost", "most_false"),
    [
        pytest.param(random_qpsk(48), -30e3, 0, 2, id="qpsk 48"),
        pytest.param(random_qpsk(64), -30e3, 0, 1, id="qpsk 64"),
        pytest.param(np.tile(random_qpsk(16), 10), 3e3, 1, 1, id="period 16"),
        pytest.param(zadoff_chu(63, 25), 3e3, 1, 2, id="zadoff-chu 63, root 25"),
        pytest.param(zadoff_chu(139), -100e3, 3, 0, id="zadoff-chu 139"),
        pytest.param(zadoff_chu(839, 129), -100e3, 3, 1, id="zadoff-chu 839, root 129"),
    ],
)
def test_an_ambiguous_preamble_costs_few_frames_and_passes_no_wrong_one(
    preamble, offset, most_lost, most_false
):
    frame_format = FrameFormat(custom_preamble=preamble)
    sent = send(frame_format, 20, seed=2)
    frames = receive(frame_format, heard(sent, offset, 25))
    lost, false, ber = score(frames, sent)
    assert lost <= most_lost
    assert false <= most_false
    assert ber < 1e-4
    assert sum(not frame.damaged for frame in frames) == 20 - lost


@pytest.mark.parametrize(("sent_with", "read_with"), list(itertools.permutations(GUARDS, 2)))
def test_another_guard_is_named(sent_with, read_with):
    receiver = receiver_for(FrameFormat(guard=read_with))
    frames = list(receiver.receive(heard(send(FrameFormat(guard=sent_with), 3))))
    assert receiver.doubt == f"the guard is {sent_with}; give --guard {sent_with}"
    assert all(frame.damaged for frame in frames)


@pytest.mark.parametrize("fields", [{"pilot_doppler": 3}, {"doppler_guard": 3}], ids=named)
def test_frames_with_another_pilot_are_not_passed(fields):
    frames = receive(FrameFormat(), heard(send(FrameFormat(**fields), 4)))
    assert [frame.damaged for frame in frames] == [True] * 4


def test_what_goes_on_the_air():
    preamble = zadoff_chu(50)
    frame_format = FrameFormat(
        modulation="qpsk",
        delay_bins=12,
        doppler_bins=6,
        max_delay=2,
        guard="slot-cp",
        pilot_delay=11,
        pilot_doppler=5,
        pilot_guard=(1, 2),
        doppler_guard=1,
        pilot_db=20,
        custom_preamble=preamble,
    )
    mask = np.ones((6, 12), bool)
    mask[np.ix_([4, 5, 0], [10, 11, 0, 1])] = False
    bits = np.random.default_rng(0).integers(0, 2, (mask.sum(), 2))
    grid = np.zeros((6, 12), complex)
    grid[mask], grid[5, 11] = Qam("qpsk").modulate(bits), 10
    slots = np.fft.ifft(grid, axis=0, norm="ortho")
    expected = np.concatenate([preamble, np.hstack([slots[:, -2:], slots]).ravel()])
    np.testing.assert_allclose(
        Transmitter(frame_format).transmit(bits.ravel()), expected, atol=1e-6
    )
    assert frame_format.samples_per_frame == len(expected)


def test_a_format_keeps_its_own_copy_of_a_preamble():
    preamble = random_qpsk(64)
    frame_format = FrameFormat(custom_preamble=preamble[:, None], pilot_guard=[2, 3])
    assert {frame_format} == {FrameFormat(custom_preamble=list(preamble), pilot_guard=(2, 3))}
    preamble[:] = 0
    np.testing.assert_array_equal(frame_format.preamble, random_qpsk(64))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"doppler_bins": 3}, "at least 4"),
        ({"guard": "cp"}, "guard.*frame-cp"),
        ({"guard": "slot-zp", "cyclic_prefix": 64}, "no room for data|guard"),
        ({"pilot_delay": 64}, "pilot_delay: .* 0 to 63"),
        ({"pilot_delay": 1.5}, "pilot_delay: .* whole"),
        ({"pilot_doppler": -1}, "pilot_doppler: .* 0 to 15"),
        ({"pilot_guard": (1, 2, 3)}, "pilot_guard: must be one number or two"),
        ({"pilot_guard": (1, -2)}, "pilot_guard: .* 0 to 63"),
        ({"pilot_guard": "8"}, "pilot_guard: .* whole"),
        ({"pilot_guard": 32}, "no room for data"),
        ({"doppler_guard": -1}, "doppler_guard"),
        ({"samples_per_symbol": 0}, "samples_per_symbol: .* 1 to 64"),
        ({"samples_per_symbol": 2.5}, "samples_per_symbol: .* whole"),
        ({"rolloff": 0}, "rolloff: .* 0.05 to 1"),
        ({"rolloff": np.nan}, "rolloff"),
        ({"custom_preamble": np.ones(47)}, "custom_preamble: .* 48 to 2048"),
        ({"custom_preamble": np.ones(2049)}, "custom_preamble: .* 48 to 2048"),
        ({"custom_preamble": np.ones((2, 64))}, "custom_preamble: must be a vector"),
        ({"custom_preamble": np.zeros(64)}, "custom_preamble: its mean power"),
        ({"custom_preamble": np.full(64, 32767, np.int16)}, "custom_preamble: its mean power"),
        ({"custom_preamble": np.full(64, np.nan)}, "custom_preamble: .*NaN"),
        ({"custom_preamble": "chirp.npy"}, "custom_preamble"),
    ],
)
def test_an_impossible_format_is_named(fields, message):
    with pytest.raises(OtfsError, match=message):
        FrameFormat(**fields)


@pytest.mark.parametrize("period", [8, 32])
def test_the_audits_equaliser_takes_echoes_half_a_slot_apart(period):
    rng, delays = np.random.default_rng(0), np.array([0, 1, 4, 7])
    taps = Taps(complex_normal(rng, (4, 32)) / 2, delays, period)
    grid = Qam("qpsk").modulate(rng.integers(0, 2, (4, 8, 2)))
    sent = np.fft.ifft(grid, axis=0, norm="ortho").ravel()
    found = equalise_taps(taps.forward(sent), taps, 1e-6, np.ones((4, 8), bool))
    assert np.mean(abs(found.symbols * 10 ** (found.excess_db / 20) - grid) ** 2) < 0.02
