"""The detectors that a file's frames need, each loaded once."""

import functools

from ..._detector import Detector
from ..._errors import OtfsError
from ..._files import StrPath
from ..._matrix import MatrixDetector
from ..._model import ModelSpec


class DetectorStore:
    """`spec` is that of `model`. With no model, each modulation gets its shipped `vamp-gnn`."""

    def __init__(
        self,
        model: StrPath | None,
        spec: ModelSpec | None,
        backend: str,
        threads: int,
        effort: str | None,
    ) -> None:
        self._model, self._spec, self._backend, self._effort = model, spec, backend, effort
        self.threads = threads
        self._load = functools.cache(self._load_for_grids)
        self.for_matrix = functools.cache(self._load_for_matrix)

    def for_grids(
        self, modulation: str, grid: tuple[int, ...], paths: int, antennas: int
    ) -> Detector:
        return self._load(
            modulation, grid, max(paths, (self._spec or ModelSpec()).max_paths), antennas
        )

    def _load_for_grids(
        self, modulation: str, grid: tuple[int, int], paths: int, antennas: int
    ) -> Detector:
        return Detector.load(
            self._model_for(modulation),
            self._backend,
            self.threads,
            grid=grid,
            max_paths=paths,
            antennas=antennas,
            effort=self._effort,
        )

    def _load_for_matrix(self, modulation: str) -> MatrixDetector:
        if self._backend not in ("auto", "native"):
            raise OtfsError(
                f"backend: these frames are detected as a matrix, which {self._backend} cannot do; "
                "a graph is for OTFS with one stream, so use native"
            )
        return MatrixDetector.load(self._model_for(modulation), self._effort)

    def _model_for(self, modulation: str) -> StrPath:
        if self._spec is not None and modulation != self._spec.modulation:
            raise OtfsError(
                f"model: is for {self._spec.modulation}, and the frames are {modulation}"
            )
        return self._model or f"vamp-gnn-{modulation}"
