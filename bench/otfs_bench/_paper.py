"""The paper's Table I and BER figures, beside ours."""

from itertools import product

from otfs_runtime import Link

from . import _published
from ._baselines import PAPER_IDI_TAPS
from ._report import Row, Table
from ._sweep import Point, ber_table

_OURS = ("lmmse", "ep", "amp-gnn", "vamp-gnn", "mfb")
_SNRS_DB = {"qpsk": (5, 10, 15), "16qam": (10, 15, 20, 25)}
_NEVER = 10**12


def paper_points(
    quick: bool, mp_frames: int | None = None, curve_frames: int | None = None
) -> tuple[list[Point], list[Point]]:
    """The points of Table I and of the figures, on true waveforms and on the truncated model's.

    MP takes most of the time. It gets `mp_frames` in the table, and a fifth of `curve_frames`.
    """
    mp_frames = mp_frames or (50 if quick else 1000)
    curve_frames = curve_frames or (50 if quick else 250)

    def point(link: Link, frames: int, mp_frames: int) -> Point:
        # The detectors that keep every tap have nothing to say about frames that lack them.
        names = [*_published.TABLE_I, *(_OURS if link.idi_taps is None else ())]
        return Point(link, {name: mp_frames if name == "mp" else frames for name in names}, _NEVER)

    kinds = list(product((None, PAPER_IDI_TAPS), (4, 8)))
    table = [
        point(Link(paths=paths, idi_taps=taps), 500 if quick else 5000, mp_frames)
        for taps, paths in kinds
    ]
    figures = [
        point(
            Link(
                modulation=modulation, paths=paths, snr_db=snr_db, csi_error_db=error, idi_taps=taps
            ),
            curve_frames,
            -(-curve_frames // 5),
        )
        for (taps, paths), modulation, error in product(kinds, _SNRS_DB, (None, -20.0))
        for snr_db in map(float, _SNRS_DB[modulation])
    ]
    return table, figures


def paper_tables(table_rows: list[Row], figure_rows: list[Row]) -> list[Table]:
    """Set the swept rows of `paper_points` against the published figures."""
    found = {(row["detector"], row["paths"], row["idi_taps"]): row for row in table_rows}
    rows = []
    for paths, name in product((4, 8), (*_published.TABLE_I, *_OURS)):
        true, truncated = found[name, paths, None], found.get((name, paths, PAPER_IDI_TAPS))
        flops, gpu_ms, ber = _published.TABLE_I.get(name, {}).get(paths, (None, None, None))
        rows.append(
            {
                "paths": paths,
                "detector": name,
                "frames": true["frames"],
                "true waveform": with_interval(true),
                "truncated model": truncated and with_interval(truncated),
                "published": ber,
                "published over true": ber and true["ber"] and 1e-3 * ber / true["ber"],
                "published FLOPs (1e7)": flops,
                "published GPU ms": gpu_ms,
            }
        )
    note = (
        "The first six detectors keep five Doppler taps a side, as in the paper. gnn is our GNN "
        "without the AMP module, not the network that the paper cites. The paper's curves are "
        "published only as pictures, so the figures mark just its Table I values."
    )
    return [
        Table(
            "table_i",
            "Table I: BER (×1e-3, with 95% intervals) for 16-QAM at 20 dB",
            rows,
            note=note,
        ),
        Table(
            "table_i_counts", "The counts behind Table I", table_rows, ber_table(table_rows).shown
        ),
        ber_table(figure_rows),
    ]


def with_interval(row: Row) -> str:
    if row["ber"] is None:
        return f"< {1e3 * row['ber_high']:.2g}"
    return f"{1e3 * row['ber']:.2f} ({1e3 * row['ber_low']:.2f}–{1e3 * row['ber_high']:.2f})"
