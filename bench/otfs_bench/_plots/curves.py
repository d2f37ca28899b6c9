"""BER against SNR."""

from itertools import cycle, product, takewhile
from typing import Any

from otfs_runtime import OtfsError
from otfs_runtime.internal import FADING_PROFILES

from .. import _published
from .._fields import NUMBER, POSITIVE, WHOLE
from .._report import Report, Row
from .looks import Look, looks, modulation_words, plain_decades, radio_words
from .rows import LABEL, checked_rows, group

_COLUMNS = {
    "detector": LABEL,
    "modulation": LABEL,
    "grid": LABEL,
    "profile": LABEL,
    "paths": WHOLE.or_null(),
    "idi_taps": WHOLE.or_null(),
    "csi_error_db": NUMBER.or_null(),
    "snr_db": NUMBER,
    "frame_errors": WHOLE,
    "ber": POSITIVE.or_null(),
    "ber_low": NUMBER,
    "ber_high": POSITIVE,
}
_MOST_CURVES = 8  # in a panel, before each CSI error gets a panel of its own
_MOST_BANDS = 3  # more intervals than this hide each other
_FEWEST_FRAME_ERRORS = 10  # a point with fewer is drawn as uncertain
_LARGEST_RATIO = 2  # to EP's errors; what lies above is plain to see in the BER panel
_UNCERTAIN = {"linestyle": (0, (1, 2)), "fillstyle": "none"}

# The rows of the paper's picture, by whether frames are truncated and whether the CSI has errors.
_PAPER_PANELS = {
    (False, False): ("mp", "amp", "amp-gnn-paper", "ep", "vamp-gnn", "mfb"),
    (False, True): ("mp", "amp", "amp-gnn-paper", "ep", "vamp-gnn"),
    (True, False): ("mp", "amp", "gnn", "amp-gnn-paper"),
}


def ber_curves(figure: Any, report: Report) -> None:
    """A panel for each link. A lone link also gets its errors relative to EP's."""
    rows = checked_rows(report, "ber", _COLUMNS, vs_ep=NUMBER.or_null())
    styles = looks(row["detector"] for row in rows)
    errors = list(dict.fromkeys(row["csi_error_db"] for row in rows))
    apart = len(errors) == 1 or len(styles) * len(errors) > _MOST_CURVES
    dashes = dict(zip(errors, cycle(["-"] if apart else ["-", "--", ":", "-."])))
    panels = group(rows, lambda row: _title(row, apart))
    banded = list(styles) if len(styles) <= _MOST_BANDS else _foremost(styles)
    with_ratios = len(panels) == 1 and any(row.get("vs_ep") not in (None, 1) for row in rows)

    columns = 2 if with_ratios else min(len(panels), 3)
    lines = -(-len(panels) // columns)
    figure.set_size_inches(max(4.5 * columns, 7), 3.9 * lines + 0.8)
    for index, (title, panel) in enumerate(panels.items(), 1):
        axes = _ber_axes(figure, lines, columns, index)
        curves = group(panel, lambda row: (row["detector"], row["csi_error_db"]))
        for (name, error), curve in curves.items():
            _curve(axes, curve, styles[name], dashes[error], band=apart and name in banded)
        _mark_snrs(axes, panel)
        if with_ratios:
            figure.suptitle(title.replace("\n", ", "), fontsize=11)
            _ratios(figure.add_subplot(1, 2, 2), curves, styles, dashes)
        else:
            axes.set_title(title)

    colour = styles[banded[0]].colour if len(banded) == 1 else "gray"
    band_key = {"95% interval": {"linewidth": 8, "alpha": 0.2, "color": colour}}
    dash_keys = {_csi_words(error): {"linestyle": dash} for error, dash in dashes.items()}
    _legend(figure, styles, rows, band_key if apart else dash_keys)


def paper_curves(figure: Any, report: Report) -> None:
    """The paper's figures, each with the few detectors that it is about."""
    rows = [
        row
        for row in checked_rows(report, "ber", _COLUMNS)
        if row["detector"] in _PAPER_PANELS.get(_paper_kind(row), ())
    ]
    if not rows:
        raise OtfsError("plot: this report has none of the paper's curves")
    styles = looks(row["detector"] for row in rows)
    links = group(rows, lambda row: (row["modulation"], row["paths"]))
    order = sorted(links, key=lambda link: (link[0] != "qpsk", str(link)))
    figure.set_size_inches(3.3 * len(_PAPER_PANELS), 2.7 * len(links) + 0.7)
    first: dict[Any, Any] = {}
    for index, (link, kind) in enumerate(product(order, _PAPER_PANELS), 1):
        panel = [row for row in links[link] if _paper_kind(row) == kind]
        if not panel:
            continue
        (modulation, paths), (truncated, with_error) = link, kind
        axes = _ber_axes(figure, len(links), len(_PAPER_PANELS), index, sharey=first.get(link))
        first.setdefault(link, axes)
        frames = "truncated model" if truncated else "true waveform"
        axes.set_title(
            f"{modulation_words(modulation)}, {paths} paths\n"
            f"{frames}, {_csi_words(panel[0]['csi_error_db'])}"
        )
        for name, curve in group(panel, lambda row: row["detector"]).items():
            _curve(axes, curve, styles[name])
            published = _published.TABLE_I.get(name, {}).get(paths)
            if published and modulation == "16qam" and not with_error:
                star = {"color": styles[name].colour, "markeredgecolor": "white", "zorder": 4}
                axes.plot(_published.SNR_DB, 1e-3 * published[2], "*", markersize=13, **star)
        _mark_snrs(axes, panel)
    key = {"marker": "*", "markersize": 10, "linestyle": ""}
    _legend(figure, styles, rows, {f"published, at {_published.SNR_DB:g} dB": key})


def _paper_kind(row: Row) -> tuple[bool, bool]:
    return row["idi_taps"] is not None, row["csi_error_db"] is not None


def _foremost(styles: dict[str, Look]) -> list[str]:
    return ["vamp-gnn" if "vamp-gnn" in styles else next(iter(styles))]


def _csi_words(error_db: float | None) -> str:
    return "perfect CSI" if error_db is None else f"CSI error {error_db:g} dB"


def _title(row: Row, with_csi: bool) -> str:
    profile, paths, taps = row["profile"], row["paths"], row["idi_taps"]
    channel = f"3GPP {profile.upper()}" if profile in FADING_PROFILES else profile
    link = [modulation_words(row["modulation"]), row["grid"].replace("x", " × ")]
    link += [f"{channel} channel", *([] if paths is None else [f"P={paths}"])]
    details = radio_words(row) + ([] if taps is None else [f"truncated to {taps} taps"])
    details += [_csi_words(row["csi_error_db"])] * with_csi
    return f"{', '.join(link)}\n{', '.join(details)}".rstrip()


def _ber_axes(figure: Any, *place: int, **options: Any) -> Any:
    axes = figure.add_subplot(*place, yscale="log", xlabel="Es/N0 (dB)", ylabel="BER", **options)
    axes.grid()
    plain_decades(axes.yaxis)
    return axes


def _mark_snrs(axes: Any, rows: list[Row]) -> None:
    snrs = sorted({row["snr_db"] for row in rows})
    if len(snrs) <= 10:
        axes.set_xticks(snrs)


def _line(look: Look, dash: str = "-") -> dict[str, Any]:
    return {"color": look.colour, "marker": look.marker, "markersize": 4.5, "linestyle": dash}


def is_firm(row: Row) -> bool:
    return bool(row["frame_errors"] >= _FEWEST_FRAME_ERRORS)


def _columns(rows: list[Row], *keys: str) -> list[list[float]]:
    return [[row[key] for row in rows] for key in keys]


def _curve(axes: Any, rows: list[Row], look: Look, dash: str = "-", band: bool = False) -> None:
    seen = sorted((row for row in rows if row["ber"] is not None), key=lambda row: row["snr_db"])
    firm = list(takewhile(is_firm, seen))
    axes.plot(*_columns(firm, "snr_db", "ber"), linewidth=1.3, **_line(look, dash))
    if len(firm) < len(seen):
        tail = _columns(seen[max(len(firm) - 1, 0) :], "snr_db", "ber")
        axes.plot(*tail, linewidth=1, **_line(look) | _UNCERTAIN)
    if band:
        limits = _columns(seen, "snr_db", "ber_low", "ber_high")
        axes.fill_between(*limits, color=look.colour, alpha=0.12, linewidth=0)
    for row in rows:
        if row["ber"] is None:
            axes.plot(row["snr_db"], row["ber_high"], "v", color=look.colour, fillstyle="none")


def _ratios(
    axes: Any, curves: dict[Any, list[Row]], styles: dict[str, Look], dashes: dict[Any, str]
) -> None:
    """Good detectors lie too close together for a logarithmic axis to tell them apart."""
    axes.set(xlabel="Es/N0 (dB)", ylabel="bit errors relative to EP's")
    axes.grid()
    for (name, error), curve in curves.items():
        points = sorted(
            (row["snr_db"], ratio)
            for row in filter(is_firm, curve)
            if (ratio := row.get("vs_ep")) is not None
        )
        if points:
            axes.plot(*zip(*points, strict=True), **_line(styles[name], dashes[error]))
    _mark_snrs(axes, [row for curve in curves.values() for row in curve])
    if axes.get_ylim()[1] > _LARGEST_RATIO:
        axes.set_ylim(0.5 if axes.dataLim.ymin > 0.55 else 0, _LARGEST_RATIO)


def _legend(
    figure: Any, styles: dict[str, Look], rows: list[Row], keys: dict[str, dict[str, Any]]
) -> None:
    from matplotlib.lines import Line2D

    entries = {look.label: _line(look) for look in styles.values()} | keys
    if any(row["ber"] is not None and not is_firm(row) for row in rows):
        entries[f"under {_FEWEST_FRAME_ERRORS} frames in error"] = {"marker": "o"} | _UNCERTAIN
    if any(row["ber"] is None for row in rows):
        entries["no errors: a bound"] = {"marker": "v", "fillstyle": "none", "linestyle": ""}
    gray: dict[str, Any] = {"color": "gray"}
    handles = [Line2D([], [], **(gray | style)) for style in entries.values()]
    longest = max(map(len, entries))
    across = max(1, int(figure.get_figwidth() / (0.7 + 0.06 * longest)))
    lines = -(-len(entries) // across)
    figure.legend(handles, entries, loc="outside lower center", ncols=-(-len(entries) // lines))
