"""Graphs that take taps, antennas and priors."""

import json

import onnx
import pytest

from graph_forms import GRAPH_FORMS
from otfs_deploy import load_recipe
from otfs_deploy._verify import check_parity
from otfs_export import build_engine
from otfs_runtime import Detector, Link, OtfsError, TapChannel
from otfs_runtime._model import open_graph, open_model
from support import assert_close, detect

each_form = pytest.mark.parametrize("form", GRAPH_FORMS, ids=str)
DATA_DEPENDENT = {"Loop", "If", "Scan", "NonZero", "ScatterElements", "ScatterND", "DFT", "Mod"}


def inputs_of(path):
    return {
        each.name: [dim.dim_value for dim in each.type.tensor_type.shape.dim[1:]]
        for each in onnx.load(path).graph.input
    }


def version_of(path):
    (header,) = (each for each in onnx.load(path).metadata_props if each.key == "otfs-deploy")
    return json.loads(header.value)["version"]


def test_the_inputs(small_model):
    assert inputs_of(small_model(**GRAPH_FORMS[1])) == {
        "y": [2, 8, 13, 2],
        "taps": [2, 13, 104, 2],
        "noise_var": [],
        "mask": [8, 13],
        "prior": [8, 13, 4],
    }
    assert list(inputs_of(small_model())) == [
        "y",
        "gains",
        "delays",
        "dopplers",
        "noise_var",
        "mask",
    ]


def test_only_files_with_new_inputs_need_version_2(small_model):
    assert version_of(small_model()) == 1
    assert [version_of(small_model(**form)) for form in GRAPH_FORMS] == [2, 2, 2]


def test_256qam_needs_version_3():
    assert version_of(open_graph("vamp-gnn-256qam").path) == 3
    assert load_recipe("vamp-gnn-256qam", antennas=[2])._format_version == 3


@each_form
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_parity(small_model, form, backend):
    path = small_model(**form)
    assert not DATA_DEPENDENT & open_graph(path).operators().keys()
    assert not check_parity(path, backend, frames=30).failures


@each_form
@pytest.mark.slow
def test_engines_build(small_model, form, tmp_path):
    pytest.importorskip("tensorrt_rtx")
    path = small_model(**form)
    build_engine(path, tmp_path / "a.engine", max_batch=4, library="tensorrt_rtx")
    engine = open_model(tmp_path / "a.engine")
    assert engine.spec == open_graph(path).spec
    assert len(engine.plan) > 100_000


def test_a_graph_for_taps_takes_paths_that_fit(small_model):
    path, link = small_model(**GRAPH_FORMS[0]), Link(delay_bins=24, doppler_bins=6, snr_db=12)
    graph, frames = Detector.load(path, "onnxruntime"), link.simulate(3)
    taps = TapChannel.from_paths(*vars(frames.channel).values(), (24, 6))
    assert_close(detect(graph, frames), graph.detect(frames.y, taps, frames.noise_var))
    far = Link(delay_bins=24, doppler_bins=6, max_delay=20, paths=8).simulate(5)
    with pytest.raises(OtfsError, match=r"takes 12 taps, frame wrap.*--max-taps 21"):
        detect(graph, far)


def test_from_the_command_line(cli):
    flags = "--grid 16x4 --max-taps 5 --wrap slot --antennas 2 --prior --iterations 1"
    hint = cli("export", "vamp-gnn-qpsk", "-o", "a.onnx", *flags.split())
    assert "float32 [B, 2, 5, 64, 2]" in cli("info", "a.onnx")
    command = hint.partition("with: otfs-deploy ")[2].split()
    assert "guard slot-cp, antennas 2" in cli(*command, "--max-frames", 5, "--workers", 1)
    assert "use vamp-gnn" in cli("export", "amp-gnn-qpsk", "-o", "b.onnx", "--prior", status=1)
    assert "give max_taps" in cli(
        "export", "vamp-gnn-qpsk", "-o", "b.onnx", "--wrap", "slot", status=1
    )
