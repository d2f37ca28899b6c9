"""The names, colours and markers that detectors and settings have in every picture."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any, NamedTuple

from .._matrix_link import MatrixLink
from .._report import Row


class Look(NamedTuple):
    label: str
    colour: str
    marker: str


_KNOWN = {
    "vamp-gnn": Look("VAMP-GNN", "#d62728", "o"),
    "vamp": Look("VAMP (GNN off)", "#e69f00", "h"),
    "amp-gnn": Look("AMP-GNN", "#17becf", "P"),
    "amp-gnn-paper": Look("AMP-GNN of the paper", "#0072b2", "D"),
    "gnn": Look("GNN alone", "#cc79a7", "X"),
    "amp": Look("AMP", "#009e73", "^"),
    "mp": Look("MP", "#8c564b", "<"),
    "ep": Look("EP", "#222222", "s"),
    "ep-node": Look("Per-node EP", "#56b4e9", "p"),
    "lmmse": Look("LMMSE", "#9a9a1a", ">"),
    "mrc": Look("MRC", "#9467bd", "d"),
    "gibbs": Look("Optimum (Gibbs estimate)", "#1f77b4", "x"),
    "mfb": Look("Matched-filter bound", "#999999", "."),
}
_SPARE = ("#2ca02c", "#ff7f0e", "#393b79", "#e7298a", "#637939", "#7b4173", "#bd9e39")
_RADIO = {
    "waveform": "{}",
    "streams": "{} streams",
    "guard": "{}",
    "antennas": "{} antennas",
    "speed_kmh": "{} km/h",
    "carrier_hz": "carrier {} Hz",
    "subcarrier_spacing": "spacing {} Hz",
    "delay_spread_ns": "{} ns",
}


def looks(names: Iterable[str]) -> dict[str, Look]:
    spare = zip(cycle(_SPARE), cycle("os^D<>PX"))
    return {name: _KNOWN.get(name) or Look(name, *next(spare)) for name in dict.fromkeys(names)}


def modulation_words(name: str) -> str:
    return name.upper().replace("QAM", "-QAM")


def radio_words(row: Row) -> list[str]:
    """The settings of a row's link that differ from the defaults. Older results have none."""
    return [
        text.format(ascii(row.get(key)).strip("'").removesuffix(".0"))
        for key, text in _RADIO.items()
        if row.get(key) not in (None, getattr(MatrixLink, key))
    ]


def plain_decades(axis: Any) -> None:
    """Label a logarithmic axis without mathematical text."""
    axis.set_major_formatter(
        lambda value, _: f"{value:,.10g}" if value >= 0.1 else f"{value:.0e}".replace("e-0", "e-")
    )
    axis.set_minor_formatter(lambda *_: "")
