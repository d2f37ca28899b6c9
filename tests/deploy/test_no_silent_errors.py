"""Commands say so when their bits are wrong, and refuse what is too large before it costs."""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from otfs_runtime import (
    FrameFormat,
    Guard,
    Link,
    OtfsError,
    Receiver,
    TapChannel,
    Transmitter,
    detect_file,
    write_recording,
)
from otfs_runtime._radio.air.payload import Framing, Piece


def workspace(link, frames=1, seed=0):
    drawn = link.simulate(frames, seed)
    part = slice(None) if frames > 1 else 0
    return {"y": drawn.y[part], "noise_var": drawn.noise_var, **vars(drawn.channel[part])}


@pytest.mark.parametrize(("prefix", "seed"), [(13, 6), (13, 7), (12, 6)])
def test_a_prefix_that_spoils_only_some_frames_is_named(cli, prefix, seed):
    cli("simulate", "in.cf32", "--frames", 30, "--seed", seed, "--cyclic-prefix", prefix)
    assert f"give --cyclic-prefix {prefix}" in cli("receive", "in.cf32", status=3)


@pytest.mark.parametrize("shaping", [1, 2])
def test_a_lost_value_that_swaps_i_and_q_is_named(cli, shaping):
    cli("simulate", "in.cf32", "--frames", 90, "--seed", 1, "--samples-per-symbol", shaping)
    values = np.fromfile("in.cf32", np.float32)
    samples = np.delete(values, len(values) // 3)[:-1].view(np.complex64)
    receiver = Receiver(FrameFormat(samples_per_symbol=shaping))
    frames = list(receiver.receive(iter(np.array_split(samples, 200))))
    late = [frame.damaged for frame in frames if frame.start > len(samples) // 3]
    assert "--swap-iq" in receiver.doubt
    assert len(late) > 10
    assert late.count(False) <= 2


@pytest.mark.parametrize("snr_db", [16, 20])
def test_a_stale_modulation_is_a_problem(cli, snr_db):
    for order, status in ((16, 0), (64, 1)):
        savemat("a.mat", workspace(Link(snr_db=snr_db), 4) | {"M_mod": order})
        output = cli("detect", "a.mat", status=status)
        assert bool(re.search("--modulation (64qam or )?16qam", output)) == (order == 64)


def test_the_summary_counts_failed_crcs(cli):
    cli("simulate", "in.cf32", "--frames", 5, "--snr-db", 30)
    assert "damaged, 5 failed their CRC" in cli("receive", "in.cf32", "--payload", "out", status=4)


def test_refine_takes_no_passes_away(cli):
    cli("simulate", "in.cf32", "--frames", 40, "--profile", "etu", "--snr-db", 25)
    cli("receive", "in.cf32", "-o", "usual.npz")
    cli("receive", "in.cf32", "-o", "asked.npz", "--refine", "--threads", 8)
    np.testing.assert_array_equal(np.load("asked.npz")["llr"], np.load("usual.npz")["llr"])


def test_too_many_taps_and_too_large_a_batch_are_refused(cli):
    with pytest.raises(OtfsError, match="past the limit"):
        TapChannel.from_paths([1], [0.5], [0], (2048, 16), Guard("slot-cp", 4), pulse="dirichlet")
    assert "smaller --batch" in cli("train", "-o", "a.safetensors", "--batch", 10**6, status=1)


def test_a_frame_that_claims_20_gb_writes_nothing(cli):
    framing = Framing(FrameFormat().bits_per_frame)
    bits = framing.pack(Piece(7, 3, 20 * 10**9, bytes(framing.room)))
    write_recording("in.cf32", np.pad(Transmitter().transmit(bits), 500), FrameFormat())
    assert "claims 20000000000 bytes" in cli("receive", "in.cf32", "--payload", "out", status=4)
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])
def test_a_large_variable_with_no_role_is_never_loaded(cli, ending):
    arrays = workspace(Link()) | {"history": np.zeros((4000, 2000))}
    if ending == ".h5":
        with h5py.File("a.h5", "w") as file:
            file.update(arrays)
    else:
        np.savez("a.npz", **arrays) if ending == ".npz" else savemat("a.mat", arrays)
    tracemalloc.start()
    try:
        assert detect_file(f"a{ending}").problem is None
        assert tracemalloc.get_traced_memory()[1] < arrays["history"].nbytes / 2
    finally:
        tracemalloc.stop()
