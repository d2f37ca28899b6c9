from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnxruntime
import pytest

from otfs_runtime import Detector, Link, OtfsError
from otfs_runtime._backends import status_of
from otfs_runtime._backends.batches import frame_bytes
from otfs_runtime._backends.onnxruntime import open_session
from otfs_runtime._model import open_graph
from runtime.fake_ort import NO_CUDNN, FakeOrt, Session
from runtime.stand_ins import install_gpu, install_provider
from support import FAMILIES, FIXTURES, assert_close, detect, without_gpu

MODEL = FIXTURES / "v1.onnx"
LINK = Link(delay_bins=16, doppler_bins=8)


@pytest.fixture
def many_paths(small_model):
    return small_model(grid=(16, 8), max_paths=64)


@pytest.fixture
def ort(monkeypatch, tmp_path):
    return install_provider(monkeypatch, install_gpu(monkeypatch, tmp_path, open_graph(MODEL)))


def test_every_size_is_captured_once_at_load(ort):
    detector, reference = Detector.load(MODEL, "cuda"), Detector.load(MODEL, effort="fixed")
    assert detector.backend == "cuda"
    assert [(each.size, each.runs) for each in ort.sessions] == [(1, 1), (4, 1), (16, 1), (64, 1)]
    allocations = set(ort.cuda.memory)
    batches = [LINK.simulate(size, size) for size in (4, 1, 3, 70, 17, 2)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(detect, [detector] * len(batches), batches))
    for batch, result in zip(batches, results, strict=True):
        assert_close(result, detect(reference, batch))
    assert [each.runs for each in ort.sessions] == [2, 4, 2, 3]
    assert set(ort.cuda.memory) == allocations
    for session in ort.sessions:
        assert len(session.graphs) == 1
        assert session.settings["cudnn_conv_algo_search"] == "HEURISTIC"
        assert session.settings["use_tf32"] == "0"


def test_a_mask_does_not_outlast_its_call(ort):
    detector, reference = Detector.load(MODEL, "cuda"), Detector.load(MODEL, effort="fixed")
    frames = LINK.simulate(2)
    for mask in (np.arange(128).reshape(8, 16) > 40, None):
        assert_close(detect(detector, frames, mask=mask), detect(reference, frames, mask=mask))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fixed_batch_leaves_no_shape_nodes_for_the_cpu(family, tmp_path, monkeypatch):
    """A CUDA graph cannot hold the copies between the CPU and the GPU that those would need."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(tmp_path / "folded.onnx")
    monkeypatch.setattr(onnxruntime, "SessionOptions", lambda: options)
    open_session(onnxruntime, open_graph(f"{family}-qpsk"), "CPUExecutionProvider", 4, {})
    kinds = {node.op_type for node in onnx.load(tmp_path / "folded.onnx").graph.node}
    assert "Conv" in kinds
    assert not kinds & {"Shape", "Size", "Range", "ConstantOfShape", "NonZero"}


def test_a_graph_that_cannot_be_captured_runs_with_a_warning(ort):
    ort.can_capture = False
    with pytest.warns(UserWarning, match="slower without a CUDA graph") as caught:
        detector = Detector.load(MODEL, "cuda")
    assert len(caught) == 1
    frames = LINK.simulate(3)
    assert_close(detect(detector, frames), detect(Detector.load(MODEL, effort="fixed"), frames))


def test_the_probe_runs_one_frame(ort):
    assert status_of("cuda").available
    assert [(each.size, each.runs) for each in ort.sessions] == [(1, 1)]


def test_missing_cudnn_is_found_before_any_frame_is_sent(ort):
    ort.run_error = NO_CUDNN
    status = status_of("cuda")
    assert not status.available
    assert NO_CUDNN in status.detail
    with pytest.raises(OtfsError, match="the 'gpu' extra brings CUDA and cuDNN"):
        Detector.load(MODEL, "cuda")


def test_a_failure_in_mid_stream_is_named_and_frees_the_turn(ort):
    detector, frames = Detector.load(MODEL, "cuda"), LINK.simulate(1)
    ort.run_error = "CUDA failure 719"
    with pytest.raises(OtfsError, match="backend cuda: CUDA failure 719"):
        detect(detector, frames)
    ort.run_error = None
    assert_close(detect(detector, frames), detect(Detector.load(MODEL, effort="fixed"), frames))


@pytest.mark.parametrize(
    ("free", "sizes"), [(4 << 30, [1, 4]), (24 << 30, [1, 4, 16]), (1 << 20, [1])]
)
def test_the_sizes_are_those_that_fit_into_memory(many_paths, ort, monkeypatch, free, sizes):
    ort.cuda.free_bytes = free
    model = open_graph(many_paths)
    assert 200e6 < frame_bytes(model) < 220e6
    monkeypatch.setattr(Session, "_compute", lambda *_: None)  # which would take that memory
    assert Detector.load(model.path, "cuda")._backend.max_batch == sizes[-1]
    assert [each.size for each in ort.sessions] == sizes


def test_a_size_that_finds_no_memory_is_dropped(ort):
    ort.largest_batch = 4
    with pytest.warns(UserWarning, match="up to 4, since the GPU has no memory for 16"):
        detector = Detector.load(MODEL, "cuda")
    frames = LINK.simulate(21)
    assert_close(detect(detector, frames), detect(Detector.load(MODEL, effort="fixed"), frames))
    ort.largest_batch = 0
    with pytest.raises(OtfsError, match=r"cannot run a batch of 1.*Failed to allocate"):
        Detector.load(MODEL, "cuda")


def test_a_gpu_that_the_wheel_has_no_code_for_is_named(ort, cli):
    ort.run_error = "CUDA error cudaErrorNoKernelImageForDevice:no kernel image is available"
    assert "has no code for" in cli("info")
    with pytest.raises(
        OtfsError, match=r"has no code for .*use the fused back end, or the tensorrt"
    ):
        Detector.load(MODEL, "cuda")


@pytest.mark.parametrize("size", [1, 4, 16, 64])
def test_parity_finds_a_fault_at_any_one_batch_size(ort, cli, size):
    assert "batch sizes compared: 1, 4, 16, 64" in cli(
        "parity", MODEL, "--backend", "cuda", "--frames", 9
    )
    ort.faulty_batch = size
    assert f"in batches of {size}, " in cli(
        "parity", MODEL, "--backend", "cuda", "--frames", 9, status=1
    )


def test_an_old_driver_is_named(ort):
    ort.start_error = "CudaCall(int) CUDA failure 35: CUDA driver version is insufficient ; GPU=-1"
    with pytest.raises(OtfsError, match=r"not start: CUDA .*insufficient; this .*CUDA 13\.0.*580"):
        Detector.load(MODEL, "cuda")


@without_gpu
@pytest.mark.filterwarnings("ignore:Specified provider")
def test_cuda_never_runs_on_the_cpu(monkeypatch, tmp_path):
    """onnxruntime-gpu lists CUDA where that cannot start, and then runs its session on the CPU."""
    install_gpu(monkeypatch, tmp_path, open_graph(MODEL))
    monkeypatch.setattr(onnxruntime, "get_available_providers", FakeOrt().get_available_providers)
    with pytest.raises(OtfsError, match=r"did not start.*driver 580"):
        Detector.load(MODEL, "cuda")
