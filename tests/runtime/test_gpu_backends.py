import dataclasses
import gc
import hashlib
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from otfs_export import build_engine
from otfs_runtime import Detector, Link, OtfsError
from otfs_runtime._backends import status_of
from otfs_runtime._backends.tensorrt import library
from otfs_runtime._model.loading import open_graph, open_model
from runtime.stand_ins import install_gpu
from support import FIXTURES, assert_close, detect, without_gpu

trt = pytest.importorskip("tensorrt_rtx")
MODEL = FIXTURES / "v1.onnx"
LINK = Link(delay_bins=16, doppler_bins=8)
RUNTIME = trt.Runtime  # the stand-in replaces it in the module
SIZES = [1, 2, 4, 6]
pytestmark = pytest.mark.filterwarnings("error:the kernel cache")


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    path = tmp_path_factory.mktemp("engine") / "model.engine"
    build_engine(MODEL, path, max_batch=6, library="tensorrt_rtx")
    return path


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OTFS_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def cuda(monkeypatch, cache):
    yield install_gpu(monkeypatch, cache, open_graph(MODEL))
    library._open.cache_clear()


def edited(engine, folder, **changes):
    path = folder / "edited.engine"
    path.write_bytes(dataclasses.replace(open_model(engine), **changes).to_bytes())
    return path


def assert_works(model):
    frames = LINK.simulate(3)
    assert_close(
        detect(Detector.load(model), frames), detect(Detector.load(MODEL, effort="fixed"), frames)
    )


def test_every_size_is_ready_at_load(engine, cuda):
    detector, reference = Detector.load(engine), Detector.load(MODEL, "onnxruntime")
    assert detector.backend == "tensorrt"
    assert cuda.trt.compiled == SIZES
    cuda.calls.clear()
    cuda.trt.sizes_run.clear()
    batches = [LINK.simulate(size, size) for size in (3, 1, 4, 13, 5, 2)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(detect, [detector] * len(batches), batches))
    for batch, result in zip(batches, results, strict=True):
        assert_close(result, detect(reference, batch))
    assert sorted(cuda.trt.sizes_run) == [1, 1, 2, 4, 4, 6, 6, 6]
    assert cuda.trt.compiled == SIZES
    assert cuda.calls.count("cudaGraphLaunch") == 8
    assert not {"cudaMalloc", "cudaHostAlloc", "cudaStreamBeginCapture"} & set(cuda.calls)
    assert len(cuda.trt.scratch) == 1


def test_nothing_is_freed_before_what_uses_it(engine, cuda):
    detector = Detector.load(engine)
    assert not cuda.trt.freed
    del detector
    gc.collect()
    order = [trt.IRuntimeCache, trt.IRuntimeConfig, trt.ICudaEngine, RUNTIME]
    assert cuda.trt.freed == [(kind, 0) for kind in [trt.IExecutionContext] * len(SIZES) + order]
    assert not cuda.memory


@pytest.mark.parametrize("version", ["10.0.1", "10.3.0"])
def test_classic_tensorrt_on_an_orin(engine, cuda, cache, tmp_path, monkeypatch, version):
    monkeypatch.setitem(sys.modules, "tensorrt", cuda.trt.classic(version))
    cuda.capability, cuda.driver, cuda.version = (8, 7), 12060, 12090
    assert status_of("tensorrt").detail.startswith(f"tensorrt {version} on Stand-in")
    assert_works(edited(engine, tmp_path, library="tensorrt", library_version=version))
    assert len(cuda.trt.scratch) == 1
    assert not cache.exists()


def test_an_engine_of_format_version_1(engine, cuda, tmp_path):
    plan = open_model(engine).plan
    header = {
        "spec": dataclasses.asdict(open_graph(MODEL).spec),
        "max_batch": 6,
        "library": "tensorrt_rtx",
        "library_version": trt.__version__,
        "source": "v1.onnx",
        "source_checksum": open_graph(MODEL).checksum,
        "plan": hashlib.sha256(plan).hexdigest(),
        "version": 1,
    }
    path = tmp_path / "old.engine"
    path.write_bytes(b"otfs-deploy engine\n%b\n%b" % (json.dumps(header).encode(), plan))
    assert_works(path)


@pytest.mark.parametrize(
    ("capability", "cause"),
    [
        ((7, 5), "no FP32 matrix product"),
        ((8, 7), "does not support"),  # Orin
        ((9, 0), "does not support"),  # H100
        ((10, 0), "does not support"),  # B200
    ],
)
def test_gpus_that_need_classic_tensorrt(engine, cuda, tmp_path, monkeypatch, capability, cause):
    cuda.capability = capability
    status = status_of("tensorrt")
    assert not status.available
    messages = [status.detail]

    def refuse(model):
        with pytest.raises(OtfsError) as caught:
            Detector.load(model, "tensorrt")
        messages.append(str(caught.value))

    for model in (engine, MODEL, edited(engine, tmp_path, library_version="0.9")):
        refuse(model)
    monkeypatch.setitem(sys.modules, "tensorrt_rtx", None)
    refuse(engine)
    for message in messages:
        assert cause in message
        assert "compute capability {}.{}".format(*capability) in message
        assert "use classic TensorRT" in message
        assert "on this machine" not in message


def test_a_gpu_older_than_turing(engine, cuda):
    cuda.capability = (6, 1)
    with pytest.raises(OtfsError, match="too old for TensorRT-RTX; use the native"):
        Detector.load(engine)


def test_every_other_gpu_on_the_librarys_own_list_is_accepted(cuda):
    names = [name[2:] for name in trt.ComputeCapability.__members__ if name.startswith("SM")]
    refused = []
    for name in names:
        cuda.capability = divmod(int(name), 10)
        if not status_of("tensorrt").available:
            refused.append(name)
    assert refused == ["75"]


def test_an_old_driver_is_named(engine, cuda):
    cuda.driver = 12040
    with pytest.raises(OtfsError, match=r"supports CUDA 12\.4, .* CUDA 13; .*driver 580 .*CUDA 12"):
        Detector.load(engine)
    cuda.version = 12090
    assert_works(engine)


def test_the_probe_starts_the_runtime(cuda, monkeypatch):
    """With cuda-bindings for CUDA 12 and TensorRT for CUDA 13, only TensorRT itself fails."""
    monkeypatch.setattr(trt, "Runtime", lambda logger: None)
    status = status_of("tensorrt")
    assert not status.available
    assert "could not start its runtime" in status.detail
    assert "driver 580" in status.detail


def test_a_second_load_neither_compiles_nor_writes(engine, cuda, cache):
    Detector.load(engine)
    (file,) = cache.iterdir()
    written = file.stat().st_ino
    assert_works(engine)
    assert cuda.trt.compiled == SIZES
    assert [each.stat().st_ino for each in cache.iterdir()] == [written]


def test_another_engine_of_the_model_adds_to_its_cache(engine, cuda, tmp_path):
    for model in (engine, edited(engine, tmp_path, max_batch=8, plan=b"built again")) * 2:
        Detector.load(model)
    assert cuda.trt.compiled == [*SIZES, 8]


def test_the_cache_is_kept_apart_for_whatever_could_change_a_kernel(
    engine, cuda, cache, tmp_path, monkeypatch
):
    Detector.load(engine)
    changes = {"gpu": "Other", "capability": (8, 6), "driver": 13010, "version": 12090}
    for name, value in changes.items():
        setattr(cuda, name, value)
        Detector.load(engine)
    Detector.load(edited(engine, tmp_path, source_checksum="another model"))
    monkeypatch.setattr(library.find_library(), "version", "9.9")
    Detector.load(edited(engine, tmp_path, library_version="9.9"))
    assert len(list(cache.iterdir())) == 7
    assert cuda.trt.compiled == 7 * SIZES


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"\x09"]
)
def test_a_damaged_cache_warns_and_is_replaced(engine, cuda, cache, damage):
    Detector.load(engine)
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(UserWarning, match="compiling anew: .* is damaged"):
        assert_works(engine)
    Detector.load(engine)
    assert cuda.trt.compiled == 2 * SIZES


def test_a_cache_that_the_library_cannot_use(engine, cuda):
    Detector.load(engine)
    cuda.trt.accepts_caches = False
    with pytest.warns(UserWarning, match="TensorRT-RTX refused"):
        assert_works(engine)
    cuda.trt.accepts_caches, cuda.trt.serializes = True, False
    with pytest.warns(UserWarning, match="not saved.*could not serialize"):
        assert_works(engine)


def test_a_cache_folder_that_cannot_be_made(engine, cuda, cache):
    cache.write_text("a file is in the way")
    with pytest.warns(UserWarning, match="not saved.*OTFS_CACHE_DIR"):
        assert_works(engine)


def test_a_read_only_cache_is_still_read(engine, cuda, tmp_path, monkeypatch):
    Detector.load(engine)
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    assert_works(engine)
    with pytest.warns(UserWarning, match="not saved.*read-only"):
        assert_works(edited(engine, tmp_path, max_batch=8))
    assert cuda.trt.compiled == [*SIZES, 8]


def test_a_failed_write_leaves_the_old_cache(engine, cuda, cache, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Detector.load(engine)
    before = {file: file.read_bytes() for file in cache.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="not saved.*No space"):
        assert_works(edited(engine, tmp_path, max_batch=8))
    assert {file: file.read_bytes() for file in cache.iterdir()} == before


def test_the_default_cache_folder(engine, cuda, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.delenv("OTFS_CACHE_DIR")
    for base in ("", str(tmp_path / "xdg")):
        monkeypatch.setenv("XDG_CACHE_HOME", base)
        Detector.load(engine)
    folders = {file.parent for file in tmp_path.rglob("*.kernels")}
    assert folders == {tmp_path / "home/.cache/otfs-deploy", tmp_path / "xdg/otfs-deploy"}


def test_an_onnx_file_is_built_when_loaded(cuda):
    frames = LINK.simulate(2)
    assert_close(
        detect(Detector.load(MODEL, "tensorrt"), frames),
        detect(Detector.load(MODEL, effort="fixed"), frames),
    )


@pytest.mark.parametrize(
    "call",
    [
        "cudaMalloc",
        "cudaHostAlloc",
        "cudaMemcpyAsync",
        "cudaStreamWaitEvent",
        "cudaGraphLaunch",
        "cudaStreamSynchronize",
    ],
)
def test_every_status_is_checked(engine, cuda, call):
    cuda.failing = call
    with pytest.raises(OtfsError, match=f"{call} failed with cudaErrorLaunchFailure"):
        detect(Detector.load(engine), LINK.simulate(1))


@pytest.mark.parametrize(
    "cause", ["rtx", "classic", "cudaStreamBeginCapture", "cudaGraphInstantiate"]
)
def test_an_engine_that_cannot_be_captured_runs_with_a_warning(
    engine, cuda, cause, tmp_path, monkeypatch
):
    if cause == "classic":
        monkeypatch.setitem(sys.modules, "tensorrt", cuda.trt.classic("10.3.0"))
        engine = edited(engine, tmp_path, library="tensorrt", library_version="10.3.0")
    cuda.failing, cuda.trt.can_capture = cause, cause.startswith("cuda")
    with pytest.warns(UserWarning, match="slower without a CUDA graph") as caught:
        assert_works(engine)
    assert len(caught) == 1
    assert "cudaGraphLaunch" not in cuda.calls


def test_a_plan_that_does_not_load(engine, cuda):
    cuda.trt.loads_plans = False
    with pytest.raises(OtfsError, match=r"another GPU family.*otfs-deploy build"):
        Detector.load(engine)


def test_a_plan_with_other_tensors(engine, cuda, tmp_path):
    other = edited(engine, tmp_path, spec=open_model(engine).spec.resized((32, 8)))
    with pytest.raises(OtfsError, match="foreign"):
        Detector.load(other)


def test_stale_and_damaged_engines(engine, tmp_path, small_model):
    file, path = open_model(engine), tmp_path / "v1.engine"
    for content, message in [
        (
            dataclasses.replace(file, library_version="0.9").to_bytes(),
            r"built with tensorrt_rtx 0\.9 and is stale",
        ),
        (file.to_bytes()[:-1], "truncated or damaged"),
        (file.to_bytes().replace(b'"version": 1', b'"version": 4', 1), "upgrade"),
        (file.plan, "foreign or bare"),
    ]:
        path.write_bytes(content)
        with pytest.raises(OtfsError, match=message):
            Detector.load(path)
    path.write_bytes(file.to_bytes())
    with pytest.raises(OtfsError, match="cannot run an engine"):
        Detector.load(path, "native")
    (tmp_path / "v1.onnx").write_bytes(small_model().read_bytes())
    with pytest.raises(OtfsError, match=r"stale: v1\.onnx has changed"):
        Detector.load(path)


@without_gpu
@pytest.mark.parametrize(
    ("backend", "message"), [("tensorrt", "no usable NVIDIA GPU.*driver 580"), ("cuda", "CUDA")]
)
def test_no_gpu_means_an_error(backend, message):
    with pytest.raises(OtfsError, match=f"backend {backend}: .*{message}"):
        Detector.load(MODEL, backend)
