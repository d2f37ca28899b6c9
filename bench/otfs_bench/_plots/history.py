"""A training run's loss and validation BER against its steps."""

from typing import Any

from .._fields import NUMBER, WHOLE
from .._report import Report
from .rows import checked_rows

_PANELS = {"loss": "Mean training loss", "validation_ber": "Validation BER"}


def training_curves(figure: Any, report: Report) -> None:
    rows = checked_rows(
        report, "history", {"step": WHOLE} | dict.fromkeys(_PANELS, NUMBER.or_null())
    )
    figure.set_size_inches(9, 3.6)
    for axes, (column, title) in zip(
        figure.subplots(1, 2, sharex=True), _PANELS.items(), strict=True
    ):
        known = [row for row in rows if row[column] is not None]
        axes.plot([row["step"] for row in known], [row[column] for row in known], marker=".")
        axes.set(title=title, xlabel="Step")
        axes.grid()
