"""Pictures of a report: BER curves, times per frame and operation counts."""

from otfs_runtime import OtfsError
from otfs_runtime.internal import StrPath, atomic_path, check_output, require

from .._report import Report
from .bars import latency_bars, operation_bars
from .curves import ber_curves, paper_curves
from .history import training_curves

# A report is drawn by the first of these tables that it has.
_DRAWERS = {
    "table_i": paper_curves,
    "ber": ber_curves,
    "latency": latency_bars,
    "graph": operation_bars,
    "history": training_curves,
}
_STYLE = {
    "text.parse_math": False,  # detectors may be named by files, whose dollar signs are text
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


def check_plot(path: StrPath) -> None:
    check_output(path, (".png", ".svg", ".pdf"))
    require("matplotlib", "bench", "plotting")


def plot(report: Report, path: StrPath) -> None:
    """Draw the report's BER curves, latencies, operation counts or training history."""
    check_plot(path)
    import matplotlib.style
    from matplotlib.figure import Figure

    table = next((name for name in _DRAWERS if report.rows(name)), None)
    if table is None:
        raise OtfsError("plot: this report has nothing to draw")
    with matplotlib.style.context(_STYLE), atomic_path(path) as scratch:
        figure = Figure(layout="constrained")
        _DRAWERS[table](figure, report)
        figure.savefig(scratch, dpi=110)
