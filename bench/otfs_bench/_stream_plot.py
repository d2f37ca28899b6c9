"""A picture of a received stream: its channel, its constellation and its SNR over time."""

from typing import TYPE_CHECKING

import numpy as np

from otfs_runtime import FrameFormat, Qam, ReceivedFrame
from otfs_runtime.internal import Array, StrPath, atomic_path

from ._plots import check_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RANGE_DB = 40
_DOPPLER_CELLS, _IQ_CELLS, _IQ_EDGE = 129, 200, 1.7
_MOST_SPANS = 1024
_SPAN = np.dtype(
    [(name, float) for name in ("frames", "damaged", "seconds", "snr_db", "least", "most")]
)


class StreamPlot:
    """Sums up any number of frames in a fixed amount of memory.

    Args:
        recording_rate: in Hz, of the samples that `ReceivedFrame.start` counts.
    """

    def __init__(self, frame_format: FrameFormat, recording_rate: float) -> None:
        self._format, self._rate, self._frames = frame_format, recording_rate, 0
        self._paths = np.zeros((_DOPPLER_CELLS, frame_format.delay_bins))
        self._symbols = np.zeros((_IQ_CELLS, _IQ_CELLS))
        # Each span sums up `_stride` frames. When they run out, neighbours merge.
        self._spans, self._stride = np.zeros(_MOST_SPANS, _SPAN), 1

    def add(self, frame: ReceivedFrame) -> None:
        self._add_paths(frame)
        self._add_symbols(frame)
        self._add_snr(frame)
        self._frames += 1

    def save(self, title: str, path: StrPath) -> None:
        check_plot(path)
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 7.5), layout="constrained")
        readable = title.encode("utf-8", "replace").decode()
        damaged = int(self._spans["damaged"].sum())
        figure.suptitle(f"{readable}: {self._frames} frames, {damaged} damaged", parse_math=False)
        cells = figure.add_gridspec(2, 2, height_ratios=(3, 2))
        self._draw_paths(figure.add_subplot(cells[0, 0]))
        self._draw_symbols(figure.add_subplot(cells[0, 1]))
        self._draw_snr(figure.add_subplot(cells[1, :]))
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=110)

    def _add_paths(self, frame: ReceivedFrame) -> None:
        """Every frame counts alike, so that a change of gain hides none."""
        paths, power = frame.channel, abs(frame.channel.gains) ** 2
        rows = np.round((paths.dopplers / self._format.doppler_bins + 0.5) * (_DOPPLER_CELLS - 1))
        places = rows.clip(0, _DOPPLER_CELLS - 1).astype(int), paths.delays
        if (beyond := paths.delays.max() + 1 - self._paths.shape[1]) > 0:
            self._paths = np.pad(self._paths, ((0, 0), (0, beyond)))
        np.add.at(self._paths, places, power / (power.sum() or 1))

    def _add_symbols(self, frame: ReceivedFrame) -> None:
        if (symbols := frame.symbols) is not None:
            cells = np.floor(
                (np.stack([symbols.imag, symbols.real]) / _IQ_EDGE + 1) * _IQ_CELLS / 2
            )
            inside = ((cells >= 0) & (cells < _IQ_CELLS)).all(0)
            np.add.at(self._symbols, tuple(cells[:, inside].astype(int)), 1)

    def _add_snr(self, frame: ReceivedFrame) -> None:
        if self._frames == _MOST_SPANS * self._stride:
            pairs, self._spans = self._spans.reshape(-1, 2), np.zeros(_MOST_SPANS, _SPAN)
            merged, self._stride = self._spans[: len(pairs)], 2 * self._stride
            for name in ("frames", "damaged", "seconds", "snr_db"):
                merged[name] = pairs[name].sum(1)
            merged["least"], merged["most"] = pairs["least"].min(1), pairs["most"].max(1)
        span, snr_db = self._spans[self._frames // self._stride], frame.snr_db
        span["least"] = min(span["least"], snr_db) if span["frames"] else snr_db
        span["most"] = max(span["most"], snr_db) if span["frames"] else snr_db
        span["frames"] += 1
        span["damaged"] += frame.damaged
        span["seconds"] += frame.start / self._rate
        span["snr_db"] += snr_db

    def _draw_paths(self, axes: "Axes") -> None:
        frame_format = self._format
        used = np.flatnonzero(self._paths.any(0)).max(initial=frame_format.max_delay) + 1
        level = _decibels(self._paths[:, :used])
        edge = frame_format.doppler_bins / 2 * _DOPPLER_CELLS / (_DOPPLER_CELLS - 1)
        image = axes.imshow(
            level,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, used - 0.5, -edge, edge),
            vmin=-_RANGE_DB,
            vmax=0,
        )
        bin_hz = (
            frame_format.sample_rate / frame_format.samples_per_symbol / frame_format.data_mask.size
        )
        axes.set(
            title="Channel: mean power of the paths",
            xlabel="Delay (symbols)",
            ylabel=f"Doppler (bins of {bin_hz:.4g} Hz)",
        )
        axes.locator_params(integer=True)
        axes.figure.colorbar(image, ax=axes, label="dB")

    def _draw_symbols(self, axes: "Axes") -> None:
        qam = Qam(self._format.modulation)
        width = qam.bits_per_symbol
        points = qam.modulate(np.arange(1 << width)[:, None] >> np.arange(width) & 1)
        edges = (-_IQ_EDGE, _IQ_EDGE)
        if self._symbols.any():
            counts = np.ma.masked_equal(self._symbols, 0)
            axes.imshow(
                np.ma.log10(counts), origin="lower", extent=edges * 2, interpolation="nearest"
            )
        axes.plot(points.real, points.imag, "+", color="tab:red")
        axes.set(title=f"{self._format.modulation} before decisions", xlabel="I", ylabel="Q")
        axes.set(xlim=edges, ylim=edges, aspect="equal")

    def _draw_snr(self, axes: "Axes") -> None:
        spans = self._spans[self._spans["frames"] > 0]
        seconds, mean = spans["seconds"] / spans["frames"], spans["snr_db"] / spans["frames"]
        label = "Each frame" if self._stride == 1 else f"Mean of {self._stride} frames"
        axes.plot(seconds, mean, ".", markersize=4, label=label)
        if self._stride > 1:
            axes.vlines(seconds, spans["least"], spans["most"], alpha=0.2, label="Their range")
        if (hit := spans["damaged"] > 0).any():
            axes.plot(seconds[hit], spans["least"][hit], "x", color="tab:red", label="Damaged")
        axes.set(title="SNR over time", xlabel="Time (s)", ylabel="SNR (dB)")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _decibels(power: Array) -> Array:
    return np.asarray(10 * np.log10(power / (power.max() or 1) + 1e-30))
