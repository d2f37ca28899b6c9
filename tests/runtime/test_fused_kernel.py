"""The fused kernel's source, in Triton's interpreter."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fused_forms import FORMS, assert_parity, both_detectors, grid, model_of
from otfs_bench._kernels import inputs_of
from otfs_bench._parity import working_link
from otfs_runtime import Channel, Detector, Link, OtfsError, Qam, TapChannel
from otfs_runtime._arrays import complex_normal
from otfs_runtime._backends import build_fused
from otfs_runtime._backends.fused import kernel
from otfs_runtime._backends.fused.child import call_in_child
from otfs_runtime._backends.fused.constants import pack
from otfs_runtime._model import OUTPUTS
from otfs_runtime._signal import gaussian_prior
from support import assert_close, assert_same, detect

pytest.importorskip("triton")


@pytest.mark.parametrize("form", FORMS)
def test_parity_with_torch(form):
    assert_parity(FORMS[form], "fused-cpu", frames=8 if form == "even slot" else 2)


@st.composite
def problems(draw):
    size, slots = draw(st.integers(2, 70)), draw(st.integers(2, 20))
    qam, antennas = (
        Qam(draw(st.sampled_from(["bpsk", "qpsk", "16qam", "64qam", "256qam"]))),
        draw(st.integers(1, 3)),
    )
    wrap, count = draw(st.sampled_from([None, "frame", "slot"])), draw(st.integers(1, min(size, 9)))
    form = grid(size, slots) | {"modulation": qam.modulation, "antennas": antennas}
    form |= {"max_taps": min(count + draw(st.integers(0, 3)), size), "wrap": wrap} if wrap else {}
    form |= {"max_paths": count + 1, "prior": draw(st.booleans()), "iterations": 2}
    rng, shape = np.random.default_rng(draw(st.integers(0, 2**32))), (2, antennas, count)
    shape = shape if antennas > 1 else shape[::2]
    scale, speed = 10.0 ** draw(st.integers(-6, 6)), draw(st.sampled_from([0, 0.1, 1]))
    gains = scale * complex_normal(rng, shape) * (rng.random(shape) > 0.2) / count**0.5
    dopplers = speed * rng.uniform(-slots, slots, shape)
    channel = Channel(gains, rng.integers(0, draw(st.sampled_from([1, 2, size])), shape), dopplers)
    if wrap:
        turns = dopplers[..., None] * np.arange(size * slots) / (size * slots)
        channel = TapChannel(gains[..., None] * np.exp(2j * np.pi * turns), wrap)
    bits = rng.integers(0, 2, (2, slots, size, qam.bits_per_symbol))
    mask = rng.random(bits.shape[:-1]) > draw(st.sampled_from([0, 0.3]))
    y = channel.apply(qam.modulate(bits) * mask, antennas=antennas)
    noise_var = scale**2 * 10 ** -draw(st.floats(0, 3))
    prior = gaussian_prior(bits, 1.5, rng) if form["prior"] else None
    return form, (
        y + noise_var**0.5 * complex_normal(rng, y.shape),
        channel,
        noise_var,
        mask,
        prior,
    )


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(problems())
def test_any_shape_agrees_with_torch(problem):
    form, given = problem
    reference, fused = both_detectors(model_of(form), "fused-cpu")
    assert_close(fused._detect(*given), reference._detect(*given))


def watched(form, change=lambda tensors: None, frames=3):
    """Three frames on two blocks, so that one block uses its scratch memory again."""
    model = model_of(form | {"iterations": 2})
    tensors = inputs_of(working_link(model.spec), frames, 1)[0].tensors(model.spec)
    wanted = both_detectors(model, "native")[0].run(tensors)
    change(tensors)
    packed = pack(model.spec, model.weights)
    return wanted, *call_in_child("runtime.kernel_watch:watch", packed, tensors, interpret=True)


def test_every_barrier_is_needed_and_none_is_missing():
    """This also holds the outputs against torch's, with products rounded as tensor cores do."""
    needed = set()
    for form in (FORMS["bpsk"], FORMS["slot"], {}, grid(16, 8) | {"rounds": 0}):
        wanted, outputs, races, prevented = watched(form)
        assert not races
        needed |= {barrier for barrier, found in prevented.items() if found}
        assert abs(outputs["symbols"] - wanted["symbols"]).mean() < 1e-5
        assert abs(outputs["llr"] - wanted["llr"]).mean() < 1e-4 * abs(wanted["llr"]).mean()
    assert needed == {
        f"{path.name}:{number}"
        for path in Path(kernel.__file__).parent.glob("*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if re.search(r"\bdebug_barrier\(", line)
    }


@pytest.mark.parametrize(
    ("form", "faults"),
    [
        (
            "bpsk",
            [("delays", each) for each in (-1, 21, 2**31 - 1, -(2**31))]
            + [("gains", np.inf), ("dopplers", np.nan), ("y", np.nan), ("noise_var", -1)],
        ),
        ("slot", [("taps", np.nan), ("y", np.inf), ("noise_var", np.nan)]),
    ],
)
def test_an_invalid_frame_stays_in_bounds_gives_zeros_and_spoils_no_other(form, faults):
    def spoil(tensors):
        for frame, (name, value) in enumerate(faults):
            tensors[name][frame : frame + 1].flat[0] = value

    wanted, outputs, races, _ = watched(FORMS[form], spoil, len(faults) + 2)
    assert not races
    for name in OUTPUTS:
        assert not outputs[name][:-2].any()
        np.testing.assert_allclose(outputs[name][-2:], wanted[name][-2:], rtol=1e-2, atol=1e-2)


def test_threads_share_the_frames_and_no_channel_gives_zeros(small_model):
    path, frames = small_model(grid=(16, 8)), Link(delay_bins=16, doppler_bins=8).simulate(3)
    paths = frames.channel
    silent = Channel(paths.gains * [[1], [0], [1]], paths.delays, paths.dopplers)
    frames = dataclasses.replace(frames, channel=silent)
    one, two = (detect(Detector.load(path, "fused-cpu", count), frames) for count in (1, 2))
    assert_same(one, two)
    assert_close(one, detect(Detector.load(path, effort="fixed"), frames))
    assert not one.llr[1].any()


@pytest.mark.parametrize("backend", ["fused", "fused-cpu"])
def test_what_the_kernel_cannot_take_names_other_back_ends(backend):
    with pytest.raises(OtfsError, match="not amp-gnn; use the tensorrt or cuda back end"):
        Detector.load("amp-gnn-16qam", backend)
    for size, slots, padded in ((257, 16, "512x16"), (16, 65, "16x128"), (1200, 14, "2048x16")):
        with pytest.raises(OtfsError, match=f"to {padded}, and takes up to .* use the tensorrt"):
            both_detectors(model_of(grid(size, slots)), backend)


def test_layers_that_are_too_wide_are_refused_before_compiling():
    with pytest.raises(OtfsError, match=r"up to 80 KiB of padded weights .* use the tensorrt"):
        build_fused(model_of({"hidden_size": 64, "mlp_sizes": (64,)}))
