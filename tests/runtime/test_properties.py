"""Seeded property tests over every CPU back end and instruction set."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from graph_forms import GRAPH_FORMS
from otfs_deploy._torch_backend import as_detector, from_file
from otfs_runtime import Channel, Detector, Qam, TapChannel
from otfs_runtime._arrays import complex_normal
from otfs_runtime._model.loading import open_graph
from otfs_runtime._signal import gaussian_prior
from support import FAMILIES, INSTRUCTION_SETS, assert_close, assert_same, native

SETTINGS = settings(max_examples=40, derandomize=True, deadline=None, database=None)
GRAPH_GRIDS = [(64, 16), (13, 6)]
LAYOUTS = {
    "plain": lambda a: a,
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[..., ::-1].copy()[..., ::-1],
    "swapped": lambda a: a.astype(a.dtype.newbyteorder()),
}


@st.composite
def problems(draw, grids, modulation="16qam"):
    m, n = draw(grids)
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    batch, paths = draw(st.integers(1, 3)), draw(st.integers(1, 7))
    delays = rng.integers(0, draw(st.sampled_from([1, 2, m])), (batch, paths))
    dopplers = rng.uniform(-n, n, (batch, paths)) * draw(st.sampled_from([0, 0.1, 1]))
    dopplers = np.round(dopplers) if draw(st.booleans()) else dopplers
    scale, noise_var = 10.0 ** draw(st.integers(-6, 6)), 10 ** -draw(st.floats(0, 3))
    gains = scale * complex_normal(rng, (batch, paths)) / paths**0.5
    mask = rng.random((batch, n, m)) > draw(st.sampled_from([0, 0, 0.3]))
    qam = Qam(modulation)
    sent = qam.modulate(rng.integers(0, 2, (batch, n, m, qam.bits_per_symbol))) * mask
    y = Channel(gains, delays, dopplers).apply(sent) + scale * noise_var**0.5 * complex_normal(
        rng, sent.shape
    )
    return y, gains, delays, dopplers, np.full(batch, noise_var * scale**2), mask


def run(detector, y, gains, delays, dopplers, noise_var, mask):
    result = detector.detect(y, Channel(gains, delays, dopplers), noise_var, mask=mask)
    assert np.isfinite(result.llr).all()
    assert np.isfinite(result.symbols).all()
    return result


@pytest.fixture(scope="module")
def detectors(small_model):
    @functools.cache
    def load(family, grid):
        path = small_model(f"{family}-16qam", grid=grid)
        file = open_graph(path)
        return [
            Detector.load(path, "onnxruntime"),
            *(native(file.spec, file.weights, each) for each in INSTRUCTION_SETS),
        ]

    return load


@pytest.mark.parametrize(
    "name", ["vamp-gnn-qpsk", "vamp-gnn-16qam", "amp-gnn-16qam", "amp-gnn-64qam"]
)
@SETTINGS
@given(data=st.data())
def test_native_agrees_with_torch_on_any_grid(name, data):
    file = shortened(name)
    grids = st.tuples(st.integers(2, 70), st.sampled_from([2, 3, 5, 8, 12, 16, 17, 32]))
    problem = data.draw(problems(grids, file.spec.modulation))
    spec, weights = file.spec.resized(problem[0].shape[:0:-1]), file.weights
    wanted = run(as_detector(from_file(dataclasses.replace(file, spec=spec))), *problem)
    for instruction_set in INSTRUCTION_SETS:
        assert_close(run(native(spec, weights, instruction_set), *problem), wanted, 3e-3)


@st.composite
def general_problems(draw, spec):
    """`detect`'s arguments for a spec: paths or taps on its antennas, and perhaps a prior."""
    m, n, rng = spec.delay_bins, spec.doppler_bins, np.random.default_rng(draw(st.integers(0, 999)))
    batch, qam = draw(st.integers(1, 3)), Qam(spec.modulation)
    count = draw(st.integers(1, spec.max_taps or spec.max_paths))
    shape = (batch, *[spec.antennas] * (spec.antennas > 1), count)
    scale, noise_var = 10.0 ** draw(st.integers(-6, 6)), 10 ** -draw(st.floats(0, 2.5))
    gains = scale * complex_normal(rng, shape) / count**0.5
    channel = Channel(gains, rng.integers(0, m, shape), rng.uniform(-1, 1, shape))
    if spec.max_taps:
        taps = channel._path_taps(n, m, gains).values
        taps *= 1 + draw(st.sampled_from([0, 0.3])) * complex_normal(rng, taps.shape)
        channel = TapChannel(taps, spec.wrap, first_lag=draw(st.sampled_from([0, 0, -1])))
    mask = rng.random((batch, n, m)) > draw(st.sampled_from([0, 0, 0.3]))
    bits = rng.integers(0, 2, (batch, n, m, qam.bits_per_symbol))
    y = channel.apply(qam.modulate(bits) * mask, antennas=spec.antennas)
    y += scale * noise_var**0.5 * complex_normal(rng, y.shape)
    prior = gaussian_prior(bits, draw(st.sampled_from([0, 1, 4, 9])), rng) if spec.prior else None
    return {
        "y": y,
        "channel": channel,
        "noise_var": noise_var * scale**2,
        "mask": mask,
        "prior": prior,
    }


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam", "64qam", "256qam"])
@SETTINGS
@given(data=st.data())
def test_native_agrees_with_torch_on_taps_antennas_and_priors(modulation, data):
    file, m = shortened(f"vamp-gnn-{modulation}"), data.draw(st.integers(2, 70))
    wrap = data.draw(st.sampled_from([None, "frame", "slot"]))
    spec = dataclasses.replace(
        file.spec.resized((m, data.draw(st.sampled_from([2, 3, 8, 14, 16, 17])))),
        antennas=data.draw(st.sampled_from([1, 1, 2, 8])),
        max_taps=wrap and m,
        wrap=wrap or "frame",
        prior=data.draw(st.booleans()),
    )
    problem = data.draw(general_problems(spec))
    wanted = as_detector(from_file(dataclasses.replace(file, spec=spec))).detect(**problem)
    for instruction_set in INSTRUCTION_SETS:
        assert_close(native(spec, file.weights, instruction_set).detect(**problem), wanted, 3e-3)


@pytest.mark.parametrize("form", GRAPH_FORMS, ids=str)
@settings(SETTINGS, max_examples=15)
@given(data=st.data())
def test_graphs_agree_with_native_on_taps_antennas_and_priors(small_model, form, data):
    path = small_model(**form)
    graph, kernel = loaded(path, "onnxruntime"), loaded(path, effort="fixed")
    problem = data.draw(general_problems(graph.spec))
    assert_close(graph.detect(**problem), kernel.detect(**problem), 3e-3)


loaded = functools.cache(Detector.load)


@functools.cache
def shortened(name):
    """A shipped model cut to three iterations, too few to magnify rounding errors."""
    file = open_graph(name)
    weights = {
        key: value[:3] if key in ("schedule", "factors") else value
        for key, value in file.weights.items()
    }
    return dataclasses.replace(
        file, spec=dataclasses.replace(file.spec, iterations=3), weights=weights
    )


@pytest.mark.parametrize("family", FAMILIES)
@SETTINGS
@given(
    problem=problems(st.sampled_from(GRAPH_GRIDS)),
    layout=st.sampled_from(list(LAYOUTS)),
    single=st.booleans(),
)
def test_back_ends_agree_whatever_the_form_of_the_input(detectors, family, problem, layout, single):
    y, gains, delays, dopplers, noise_var, mask = problem
    order = np.random.default_rng(0).permutation(gains.shape[1] + 1)
    padded = [
        np.pad(a, ((0, 0), (0, 1)), constant_values=pad)[:, order]
        for a, pad in ((gains, 0), (delays, 1), (dopplers, 0.7))
    ]
    recast = (
        [
            y.astype(np.complex64),
            gains.astype(np.complex64),
            delays.astype(np.float32),
            *problem[3:],
        ]
        if single
        else problem
    )
    odd = [LAYOUTS[layout](array.copy()) for array in recast]
    for array in odd:
        array.flags.writeable = False

    first, *others = detectors(family, y.shape[:0:-1])
    wanted = run(first, *problem)
    for detector in (first, *others):
        copies = [array.copy() for array in problem]
        result = run(detector, *copies)
        for before, after in zip(problem, copies, strict=True):
            np.testing.assert_array_equal(before, after)
        assert_close(result, wanted)
        assert_close(run(detector, y, *padded, noise_var, mask), result)
        (assert_close if single else assert_same)(run(detector, *odd), result)
        alone = run(detector, *(array[-1] for array in problem))
        np.testing.assert_allclose(
            alone.llr, result.llr[-1], atol=0 if detector is not first else 1e-2
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_inputs_that_make_no_sense_still_give_finite_outputs(family, backend):
    detector, rng = Detector.load(f"{family}-16qam", backend), np.random.default_rng(0)
    y = complex_normal(rng, (16, 64))
    for size, gains, noise_var in [
        (1e300, [1e-300, 0], 0),
        (1e-300, [1e300, 1], 1e300),
        (1e3, [1, 0.5], 0),
        (0, [1, 0.5], 0),
        (1, [1, -1], 0.01),
        (1, [1, -1], 0),
        (1, [1e-320, 0], 1e308),
    ]:
        run(detector, y * size, gains, [3, 3], [0.4, 0.4], noise_var, None)
