"""Hold a benchmark's rows against a limit, or against an earlier result."""

from collections.abc import Callable
from dataclasses import dataclass

from otfs_runtime import OtfsError
from otfs_runtime.internal import StrPath

from ._latency import SETTINGS
from ._report import Report, Row, Table
from ._sweep import LINK_COLUMNS

FAILURES = "failures"  # the table that a gate adds to a report


@dataclass(frozen=True)
class Figure:
    """What a gate judges in one kind of table. Less is better.

    Attributes:
        settings: the columns that tell one case from another.
        tolerance: the share by which it may pass an earlier result's, by default.
        value: of a row, to hold against a limit.
        pair: of a row and an earlier one, to hold against each other.
    """

    table: str
    name: str
    settings: tuple[str, ...]
    tolerance: float
    value: Callable[[Row], float]
    pair: Callable[[Row, Row, bool], tuple[float, float]]


def _ber_pair(row: Row, earlier: Row, same_seed: bool) -> tuple[float, float]:
    """Counts on the same frames compare directly. Others must differ by more than chance."""
    if same_seed and row["frames"] == earlier["frames"]:
        return row["ber"] or 0, earlier["ber"] or earlier["ber_high"]
    return row["ber_low"], earlier["ber_high"]


# With no errors, the frames prove only a bound.
BER = Figure("ber", "BER", LINK_COLUMNS, 0.05, lambda r: r["ber"] or r["ber_high"], _ber_pair)
LATENCY = Figure(
    "latency",
    "mean time of a call in µs",
    ("modulation", *SETTINGS),
    0.2,
    lambda row: row["mean_us"],
    lambda row, earlier, _: (row["mean_us"], earlier["mean_us"]),
)


class Gate:
    """Made before the benchmark runs, so that a wrong file is refused at once."""

    def __init__(
        self, figure: Figure, limit: float | None, against: StrPath | None, tolerance: float | None
    ) -> None:
        if tolerance is not None and against is None:
            raise OtfsError("tolerance: applies to an earlier result; give --against")
        self._figure, self._limit, self._path = figure, limit, against
        self._tolerance = figure.tolerance if tolerance is None else tolerance
        self._earlier = None if against is None else Report.read_json(against)
        if self._earlier and not self._earlier.rows(figure.table):
            raise OtfsError(f"against: {against} is not a result of `bench {figure.table}`")

    def judge(self, tables: list[Table], seed: int) -> list[Table]:
        """`tables`, and then a table of the failures if there are any."""
        rows = Report(tables, seed, environment={}).rows(self._figure.table)
        varying = [key for key in self._figure.settings if len({r.get(key) for r in rows}) > 1]
        failures = [
            {key: row.get(key) for key in ("detector", *varying)} | {"failure": failure}
            for row in rows
            for failure in (self._past_limit(row), self._past_earlier(row, rows, seed))
            if failure
        ]
        return tables + [Table(FAILURES, "Failed", failures)] * bool(failures)

    def _past_limit(self, row: Row) -> str | None:
        if self._limit is None or (value := self._figure.value(row)) <= self._limit:
            return None
        if row.get("bit_errors") == 0:
            return f"{row['frames']} frames are too few to show a BER under {self._limit:g}"
        return f"the {self._figure.name} is {value:.4g}, and the limit is {self._limit:g}"

    def _past_earlier(self, row: Row, rows: list[Row], seed: int) -> str | None:
        if self._earlier is None:
            return None
        figure, earlier = self._figure, self._earlier.rows(self._figure.table)
        # Two runs of one detector each are compared whatever their files were called.
        is_one = all(len({each.get("detector") for each in run}) == 1 for run in (rows, earlier))
        keys = figure.settings if is_one else ("detector", *figure.settings)
        twin = next(
            (each for each in earlier if all(each.get(k) == row.get(k) for k in keys)), None
        )
        if twin is None:
            return f"{self._path} has no such case"
        try:
            now, then = figure.pair(row, twin, seed == self._earlier.seed)
            if now <= (1 + self._tolerance) * then:
                return None
        except (KeyError, TypeError) as error:
            return f"{self._path} lacks this case's figures ({error})"
        return (
            f"the {figure.name} is {now:.4g}, more than {self._tolerance:.0%} above {then:.4g} in "
            f"{self._path}"
        )
