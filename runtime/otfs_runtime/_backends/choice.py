"""Choosing a back end. Each module has `probe()`, which describes it or raises, and `load()`."""

import dataclasses
import importlib
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

from .._errors import OtfsError, check_choice, check_count
from .._model import Backend, EngineFile, ModelFile, ModelSpec


class _Loader(NamedTuple):
    """What a back end can load. One that runs weights takes any size, and has both efforts."""

    runs_weights: bool = False
    runs_engines: bool = False
    is_automatic: bool = False  # "auto" tries these for a model file, in this order


_LOADERS = {
    "native": _Loader(runs_weights=True, is_automatic=True),
    "onnxruntime": _Loader(is_automatic=True),
    "cuda": _Loader(),
    "tensorrt": _Loader(runs_engines=True),
}
BACKENDS = tuple(_LOADERS)
EFFORTS = ("adaptive", "fixed")
MAX_THREADS = 256


@dataclass(frozen=True)
class BackendStatus:
    """Whether a back end works on this machine; `detail` gives its version or the reason."""

    name: str
    available: bool
    detail: str


def backend_status() -> list[BackendStatus]:
    """Try each back end on this machine, and return a `BackendStatus` for each."""
    return [status_of(name) for name in BACKENDS]


def status_of(name: str) -> BackendStatus:
    try:
        return BackendStatus(name, True, _module(name).probe())
    except OtfsError as error:
        return BackendStatus(name, False, str(error))


def can_resize(name: str, model: ModelFile | EngineFile) -> bool:
    """Whether that back end, or "auto", can run `model` here at another size than its own."""
    return any(
        _LOADERS[each].runs_weights and status_of(each).available for each in _choices(name, model)
    )


def open_backend(
    name: str,
    model: ModelFile | EngineFile,
    spec: ModelSpec,
    threads: int,
    effort: str | None = None,
) -> Backend:
    """A back end that runs `model` at the grid and path limit of `spec`."""
    choices = _choices(name, model)
    check_count("threads", threads, 1, MAX_THREADS)
    if effort is not None:
        check_choice("effort", effort, EFFORTS)
    flexible = [each for each in choices if _LOADERS[each].runs_weights]
    if effort == "adaptive":
        spec._check_takes("adaptive effort")
        if not flexible:
            raise OtfsError(f"effort: {choices[0]} runs a graph, whose effort is fixed; use native")
        choices = flexible
    if spec != model.spec:
        if not flexible:
            raise OtfsError(
                f"backend: {choices[0]} runs a graph of one size; export the model with --grid "
                f"{spec.delay_bins}x{spec.doppler_bins} --max-paths {spec.max_paths}"
                + f" --antennas {spec.antennas}"
                * (spec.antennas != model.spec.antennas)
            )
        choices, model = flexible, dataclasses.replace(model, spec=spec)
    reasons: list[str] = []
    for each in choices:
        try:
            backend = _load(each, model, threads, effort)
        except OtfsError as error:
            reasons.append(str(error))
            if len(reasons) == len(choices):
                raise OtfsError("; ".join(reasons)) from error
        else:
            break
    if reasons:
        warnings.warn(f"using the much slower {each} back end ({reasons[0]})", stacklevel=3)
    return backend


def _choices(name: str, model: ModelFile | EngineFile) -> list[str]:
    """The back ends that `name` stands for, the best first."""
    check_choice("backend", name, ("auto", *BACKENDS))
    is_engine = isinstance(model, EngineFile)
    if name not in _LOADERS:
        return [
            each
            for each, kind in _LOADERS.items()
            if (kind.runs_engines if is_engine else kind.is_automatic)
        ]
    if is_engine and not _LOADERS[name].runs_engines:
        raise OtfsError(f"backend: {name} cannot run an engine file; give it the ONNX model")
    return [name]


def _load(name: str, model: ModelFile | EngineFile, threads: int, effort: str | None) -> Backend:
    options = {"effort": effort} if _LOADERS[name].runs_weights else {}
    try:
        backend: Backend = _module(name).load(model, int(threads), **options)
    except OtfsError as error:
        raise OtfsError(f"backend {name}: {error}") from error
    return backend


def _module(name: str) -> ModuleType:
    return importlib.import_module(f".{name}", __package__)
