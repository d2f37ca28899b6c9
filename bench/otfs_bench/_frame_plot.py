"""A picture of a file's first frame: what was received, the channel and the constellation."""

import numpy as np

from otfs_runtime import FileDetection, OtfsError, Qam
from otfs_runtime.internal import StrPath, atomic_path

from ._plots import check_plot

_RANGE_DB = 40


def plot_frame(result: FileDetection, title: str, path: StrPath) -> None:
    check_plot(path)
    if result._picture is None:
        raise OtfsError("plot: this result holds no frame to draw")
    from matplotlib.figure import Figure

    received, response, equalised = result._picture
    slots, size = received.shape
    figure = Figure(figsize=(13, 4), layout="constrained")
    verdict = "; not to be trusted" if result.problem else ""
    readable = title.encode("utf-8", "replace").decode()
    figure.suptitle(
        f"{readable}: first frame, residual {result.residual_db[0]:+.1f} dB{verdict}",
        parse_math=False,
    )
    left, middle, right = (figure.add_subplot(1, 3, index) for index in (1, 2, 3))
    panels = (
        (left, "Received grid", received, 0),
        (middle, "Channel: response to one symbol", np.fft.fftshift(response, 0), -(slots // 2)),
    )
    for axes, name, grid, first in panels:
        level = 20 * np.log10(abs(grid) + 1e-30)
        image = axes.imshow(
            level,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, size - 0.5, first - 0.5, first + slots - 0.5),
            vmin=level.max() - _RANGE_DB,
        )
        axes.set(title=name, xlabel="Delay bin", ylabel="Doppler bin")
        axes.locator_params(integer=True)
        figure.colorbar(image, ax=axes, label="dB")
    qam = Qam(result.modulation)
    width = qam.bits_per_symbol
    points = qam.modulate(np.arange(1 << width)[:, None] >> np.arange(width) & 1)
    right.plot(equalised.real, equalised.imag, ".", markersize=2, rasterized=True)
    right.plot(points.real, points.imag, "+", color="tab:red")
    right.set(title=f"{result.modulation} after detection", xlabel="I", ylabel="Q")
    right.set_aspect("equal", adjustable="datalim")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
