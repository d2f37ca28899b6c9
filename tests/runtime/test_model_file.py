import json
import random
from pathlib import Path

import numpy as np
import onnx
import pytest

from otfs_runtime import Channel, Detector, ModelSpec, OtfsError
from otfs_runtime._model import model_file
from otfs_runtime._model.loading import open_graph
from otfs_runtime._model.model_file import ModelFile, model_metadata
from support import FIXTURES

MODEL = FIXTURES / "v1.onnx"
BACKENDS = ["native", "onnxruntime"]


def resealed(edit, path):
    """An edited model with a right checksum, as anyone can make."""
    model, file = onnx.load(MODEL), open_graph(MODEL)
    edit(model)
    metadata = model_metadata(
        model.graph.SerializeToString(), file.spec, file.training, file.weights
    )
    onnx.helper.set_model_props(model, metadata)
    path.write_bytes(model.SerializeToString())
    return path


@pytest.mark.parametrize("backend", BACKENDS)
def test_version_1_still_gives_its_outputs(backend):
    case = np.load(FIXTURES / "v1_expected.npz")
    channel = Channel(case["gains"], case["delays"], case["dopplers"])
    result = Detector.load(MODEL, backend, effort="fixed").detect(
        case["y"], channel, case["noise_var"]
    )
    np.testing.assert_allclose(result.llr, case["llr"], atol=5e-3)


def test_a_newer_version_says_to_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ModelSpec, "_format_version", 4)
        resealed(lambda model: None, tmp_path / "new.onnx")
    with pytest.raises(OtfsError, match=r"format version 4.*upgrade"):
        Detector.load(tmp_path / "new.onnx")


@pytest.mark.parametrize("backend", BACKENDS)
def test_truncated_files(tmp_path, backend):
    data = MODEL.read_bytes()
    for content in (
        b"",
        b"hello",
        data[:100],
        data[: len(data) // 2],
        data[:-1],
    ):
        (tmp_path / "bad.onnx").write_bytes(content)
        with pytest.raises(OtfsError, match=r"bad\.onnx is truncated or is not"):
            Detector.load(tmp_path / "bad.onnx", backend)


def test_damage_is_refused_or_noticed():
    data, rng, whole = MODEL.read_bytes(), random.Random(0), open_graph(MODEL)
    refused = noticed = 0
    for trial in range(500):
        damaged = bytearray(data)
        damaged[rng.randrange(len(data) if trial % 2 else 40)] ^= 1 << rng.randrange(8)
        try:
            file = ModelFile.parse(Path("damaged.onnx"), bytes(damaged))
            file.operators()
        except OtfsError:
            refused += 1
        else:
            noticed += file.origin != "exported"
            # The checksum leaves out such as the producer's name.
            assert (
                file.checksum == whole.checksum if file.origin == "exported" else not file.weights
            )
    assert min(refused, noticed) > 100


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.onnx").open("wb") as file:
        file.truncate(257 << 20)
    with pytest.raises(OtfsError, match="limit of 256 MiB"):
        Detector.load(tmp_path / "huge.onnx")


def test_a_spec_past_the_limits_is_refused(tmp_path):
    model = onnx.load(MODEL)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    header = json.loads(metadata["otfs-deploy"])
    header["spec"]["iterations"] = 10**9
    metadata["otfs-deploy"] = json.dumps(header)
    graph = model.graph.SerializeToString()
    metadata["otfs-deploy.sha256"] = model_file._checksum(
        graph, metadata["otfs-deploy"], metadata["otfs-deploy.weights"]
    )
    onnx.helper.set_model_props(model, metadata)
    onnx.save(model, tmp_path / "long.onnx")
    with pytest.raises(OtfsError, match="iterations: must be a whole number from 1 to 64"):
        Detector.load(tmp_path / "long.onnx")


def outside(tensor):
    Path("outside.bin").write_bytes(tensor.raw_data)
    onnx.external_data_helper.set_external_data(tensor, "outside.bin")
    tensor.ClearField("raw_data")
    return tensor


def outside_constant(model):
    tensor = outside(onnx.numpy_helper.from_array(np.ones(4, np.float32)))
    model.graph.node.append(onnx.helper.make_node("Constant", [], ["unused"], value=tensor))


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: outside(model.graph.initializer[0]),
        outside_constant,
        lambda model: model.graph.sparse_initializer.add(),
        lambda model: model.functions.add(name="hidden"),
        lambda model: model.graph.node.add(op_type="EPContext", domain="com.microsoft"),
        lambda model: model.graph.node.append(
            onnx.helper.make_node("If", [], [], then_branch=onnx.GraphProto())
        ),
    ],
)
def test_a_model_cannot_reach_other_files(edit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OtfsError, match="not a self-contained graph"):
        Detector.load(resealed(edit, tmp_path / "model.onnx"), "onnxruntime")
