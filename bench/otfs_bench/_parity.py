"""Compare two back ends on the same frames."""

import heapq
import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from otfs_runtime import Detector, Link, ModelSpec, OtfsError
from otfs_runtime.internal import (
    AnyChannel,
    Array,
    StrPath,
    batch_for,
    check_count,
    gaussian_prior,
    progress_bar,
    tap_link_settings,
)

from ._data_link import data_links
from ._report import Row

# The SNRs at which each modulation's BER is a few in a thousand on the paper's channel.
WORKING_SNR_DB = {"qpsk": 12.0, "16qam": 20.0, "64qam": 26.0, "256qam": 32.0, "bpsk": 9.0}


class Tolerances(NamedTuple):
    differing: float  # the share of the bits
    ber_change: float  # relative
    llr_error: float


_TOLERANCES = {"fp32": Tolerances(1e-4, 0.01, 1e-3), "fp16": Tolerances(1e-3, 0.05, 2e-2)}
_TOLERANCES["int8"] = _TOLERANCES["fp16"]
# To see what a model makes of rounding, the worst frames run again with y changed by this share.
_ROUNDING, _WORST_FRAMES = {"fp32": 1e-6, "fp16": 1e-4, "int8": 1e-4}, 5
_EXPLAINED = 0.1  # of a back end's error. A sound model's own answer to rounding is far less.
_ADAPTIVE_BER = 0.02  # the share by which adaptive effort may add to the errors
_FAULTS = (
    "The model itself is stable there, so the fault is in what {} runs.",
    "The model is at fault, not {}: it diverges on those frames, so that mere rounding changes its "
    "results. Train it again on such channels, or with a lower learning rate.",
)
_SLACK_BITS = 3  # so that a short run does not fail on one bit


def working_link(
    spec: ModelSpec,
    paths: int | None = None,
    snr_db: float | None = None,
    data: StrPath | None = None,
) -> Link:
    """The paper's channel as a model takes it, or else the channels of the file `data`, at an SNR
    where errors are few but not rare."""
    if snr_db is None:
        snr_db = WORKING_SNR_DB[spec.modulation] - round(15 * math.log10(spec.antennas))
    if data is not None:
        grid = (spec.delay_bins, spec.doppler_bins)
        (link,) = data_links(data, [grid], [spec.modulation], [snr_db], paths=paths)
        if link.antennas != spec.antennas:
            raise OtfsError(
                f"data: {data} has {link.antennas} antennas, and the model takes {spec.antennas}"
            )
        return link
    return Link(
        modulation=spec.modulation,
        delay_bins=spec.delay_bins,
        doppler_bins=spec.doppler_bins,
        paths=min(4, spec.max_paths, spec.max_taps or spec.delay_bins) if paths is None else paths,
        snr_db=snr_db,
        antennas=spec.antennas,
        **(tap_link_settings(spec.max_taps, spec.wrap) if spec.max_taps else {}),
    )


@dataclass(frozen=True)
class Parity:
    """How a candidate back end compares with a reference on the same frames.

    Attributes:
        reference, candidate: the names of the two back ends.
        bits: how many bits were compared.
        reference_errors, candidate_errors: the bit errors of each.
        differing: the bits on which the two disagree.
        llr_error: the mean absolute difference of the LLRs, over their mean magnitude.
        worst_llr_error: the largest absolute difference.
        effort: the candidate's. Adaptive effort is other arithmetic than the reference's, so only
            its BER is judged.
        adaptive: that second check, where a back end has both efforts.
        by_batch: the check again for each batch size that the candidate treats in its own way.
        worst_frames: those with the largest LLR errors, counted from 0.
        instability: how far rounding of `y` moves those frames' LLRs, over the candidate's error.
        limits: tolerances by name, in place of the precision's own.
    """

    reference: str
    candidate: str
    precision: str
    bits: int
    reference_errors: int
    candidate_errors: int
    differing: int
    llr_error: float
    worst_llr_error: float
    effort: str = "fixed"
    adaptive: "Parity | None" = None
    by_batch: "dict[int, Parity]" = field(default_factory=dict, hash=False)
    worst_frames: tuple[int, ...] = ()
    instability: float = 0.0
    limits: dict[str, float] = field(default_factory=dict, hash=False)

    @property
    def tolerances(self) -> Tolerances:
        """The most `differing` bits as a share, relative `ber_change` and `llr_error`."""
        return _TOLERANCES[self.precision]._replace(**self.limits)

    @property
    def at_fault(self) -> str | None:
        """It is "model" if that magnifies rounding so far that no two back ends can agree. Else it
        is "back end", or None if nothing failed."""
        if not self.failures:
            return None
        is_own = replace(self, by_batch={}, adaptive=None).failures
        return "model" if is_own and self.instability > _EXPLAINED else "back end"

    @property
    def failures(self) -> list[str]:
        """Each tolerance that is exceeded."""
        if self.effort == "adaptive":
            # Each bit that differs is a toss of a coin, which matters in a short run.
            allowed = _ADAPTIVE_BER * self.reference_errors + 2 * self.differing**0.5
            more = self.candidate_errors - self.reference_errors > max(allowed, _SLACK_BITS)
            return [f"adaptive effort adds more than {_ADAPTIVE_BER:.0%} to the BER"] * more
        share, ber, llr = self.tolerances
        change = abs(self.candidate_errors - self.reference_errors)
        checks = {
            f"more than {share:g} of the bits differ": self.differing
            <= max(share * self.bits, _SLACK_BITS),
            f"the BERs differ by more than {100 * ber:g}%": change
            <= max(ber * self.reference_errors, _SLACK_BITS),
            f"the LLR error is above {llr:g}": self.llr_error <= llr,
        }
        failures = [failure for failure, holds in checks.items() if not holds]
        sized = {size: replace(each, limits=self.limits) for size, each in self.by_batch.items()}
        failing = {size: each.failures for size, each in sized.items() if each.failures}
        if not failures or len(failing) < len(self.by_batch):
            failures += [
                f"in batches of {size}, {one}" for size in failing for one in failing[size]
            ]
        return failures + (self.adaptive.failures if self.adaptive else [])

    def __str__(self) -> str:
        lines = [
            f"BER on {name}: {errors / self.bits:.4e} ({errors} errors)"
            for name, errors in [
                (self.reference, self.reference_errors),
                (self.candidate, self.candidate_errors),
            ]
        ]
        verdict = "FAILED" if self.failures else "passed"
        if self.effort == "adaptive":
            return f"{lines[1]} with adaptive effort: {verdict}"
        lines += [
            f"bits that differ: {self.differing} of {self.bits}",
            f"LLR error: {self.llr_error:.1e} of the mean magnitude, "
            f"{self.worst_llr_error:.1e} at worst",
        ]
        if self.by_batch:
            lines.append(f"batch sizes compared: {', '.join(map(str, self.by_batch))}")
        if self.adaptive:
            lines.append(str(self.adaptive))
        if self.failures:
            lines.append(f"frames that differ most: {', '.join(map(str, self.worst_frames))}")
            lines.append(_FAULTS[self.at_fault == "model"].format(self.candidate))
        return "\n".join([*lines, f"{self.precision} parity: {verdict}"])

    def row(self) -> Row:
        """As `parity --json` stores it."""
        plain = {
            key: each for key, each in vars(self).items() if isinstance(each, str | int | float)
        }
        return plain | {
            "passed": not self.failures,
            "failures": self.failures,
            "at_fault": self.at_fault,
            "worst_frames": list(self.worst_frames),
            "tolerances": self.tolerances._asdict(),
            "batch_sizes": list(self.by_batch),
            "adaptive_errors": self.adaptive and self.adaptive.candidate_errors,
        }


@dataclass(frozen=True, eq=False)
class Compared:
    """Some frames, and the LLRs that the reference gave for them."""

    y: Array
    channel: AnyChannel
    noise_var: float
    mask: Array | None
    prior: Array | None
    bits: Array
    llr: Array

    def __getitem__(self, frames: Array) -> "Compared":
        prior = None if self.prior is None else self.prior[frames]
        picked = (self.y[frames], self.channel[frames], self.noise_var, self.mask, prior)
        return Compared(*picked, self.bits[frames], self.llr[frames])

    def llr_of(self, detector: Detector) -> Array:
        return detector._detect(self.y, self.channel, self.noise_var, self.mask, self.prior).llr


def detect_frames(
    reference: Detector, link: Link, frames: int, seed: int, progress: bool = False
) -> Generator[Compared, None, None]:
    """New frames of `link`, some dozens at a time."""
    check_count("frames", frames, 1, 10**9)
    check_count("seed", seed, 0, 2**63 - 1)
    rng, step = np.random.default_rng(seed), batch_for(reference.spec, 50 * 1024)
    with progress_bar(frames, "frame", progress) as bar:
        for start in range(0, frames, step):
            batch = link.simulate(min(step, frames - start), rng)
            prior = gaussian_prior(batch.bits, 1.5, rng) if reference.spec.prior else None
            given = (batch.y, batch.channel, batch.noise_var)
            llr = reference._detect(*given, mask=batch.mask, prior=prior).llr
            yield Compared(*given, batch.mask, prior, batch.bits, llr)
            bar.update(len(batch.y))


def parity(
    reference: Detector,
    candidate: Detector,
    link: Link,
    frames: int,
    seed: int = 0,
    *,
    progress: bool = False,
) -> Parity:
    """Detect `frames` frames of `link` with both detectors, and compare the results."""
    parts = detect_frames(reference, link, frames, seed, progress)
    return compare(reference.backend, parts, candidate, reference)


def compare(
    reference: str, parts: Iterable[Compared], candidate: Detector, model: Detector
) -> Parity:
    """A GPU library picks its kernels by the batch size, and can be wrong at one size alone. So the
    first frames are compared again at each size. `model` shows what rounding does to the worst."""
    counts, by_batch = _Differences(reference, candidate), {}
    if (sizes := candidate._abilities.batch_sizes) is None:
        sizes = tuple(sorted({1, candidate._backend.max_batch}))
    for index, part in enumerate(parts):
        counts.add(part)
        for size in sizes if index == 0 and candidate.effort == "fixed" else ():
            own, count = _Differences(reference, candidate), len(part.y)
            for start in range(0, count, size):
                own.add(part[np.arange(start, start + size) % count])
            by_batch[size] = own.result(copies=-(-size // count))
    errors, numbers, frames = zip(*counts.worst_frames, strict=True)
    moved = sum(_moved_by_rounding(model, each, candidate.spec.precision) for each in frames)
    instability = moved / sum(errors) if any(errors) else 0.0
    return replace(
        counts.result(), by_batch=by_batch, worst_frames=numbers, instability=instability
    )


def _moved_by_rounding(model: Detector, frame: Compared, precision: str) -> float:
    jitter = _ROUNDING[precision] * np.random.default_rng(0).standard_normal(frame.y.shape)
    own, moved = frame.llr_of(model), replace(frame, y=frame.y * (1 + jitter)).llr_of(model)
    return float(abs(moved - own).sum())


class _Differences:
    def __init__(self, reference: str, candidate: Detector) -> None:
        self._reference, self._candidate = reference, candidate
        self._totals, self._worst, self._frames = np.zeros(6), 0.0, 0
        self.worst_frames: list[tuple[float, int, Compared]] = []  # the error, and the number

    def add(self, part: Compared) -> None:
        llr = part.llr_of(self._candidate)
        error, ours, theirs = abs(llr - part.llr), llr < 0, part.llr < 0
        terms = (theirs != part.bits, ours != part.bits, ours != theirs, error, abs(part.llr))
        self._totals += [
            part.bits.size * np.mean(True if part.mask is None else part.mask),
            *(each.sum(dtype=float) for each in terms),
        ]
        self._worst = max(self._worst, float(error.max()))
        by_frame = error.reshape(len(error), -1).sum(1, dtype=float)
        for index in np.argsort(by_frame)[-_WORST_FRAMES:].tolist():
            frame = part[np.array([index])]
            self.worst_frames.append((float(by_frame[index]), self._frames + index, frame))
        self.worst_frames = heapq.nlargest(_WORST_FRAMES, self.worst_frames)
        self._frames += len(error)

    def result(self, copies: int = 1) -> Parity:
        """Where a batch held `copies` of a frame, a bit that rounding tips counts once."""
        candidate, totals = self._candidate, self._totals
        bits, reference_errors, candidate_errors, differing = (
            int(each / copies) for each in totals[:4]
        )
        names = (self._reference, candidate.backend, candidate.spec.precision)
        counts = (bits, reference_errors, candidate_errors, differing)
        return Parity(*names, *counts, totals[4] / totals[5], self._worst, candidate.effort)
