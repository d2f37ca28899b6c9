"""The paper's figures, checked against its other tables, its formulas and our own detectors."""

import pytest

from otfs_bench import Point, _published, sweep
from otfs_bench._flops import paper_flops
from otfs_bench._paper import paper_points, paper_tables
from otfs_bench._sweep import _Progress, _rows
from otfs_bench._tally import Tally
from otfs_deploy._catalog import open_detector
from otfs_runtime import Link

each_path_count = pytest.mark.parametrize("paths", [4, 8])


@each_path_count
@pytest.mark.parametrize(
    ("name", "graph"),
    [("amp-gnn-paper", "amp-gnn"), ("amp-gnn-v1", "amp-gnn"), ("amp-gnn-v2", "amp-gnn-v2")],
)
def test_the_published_flops_follow_from_the_appendix(name, graph, paths):
    steps = paper_flops(paths, _published.NODE_PAIRS[graph][paths]) | {"GRU": _published.GRU_FLOPS}
    assert round(sum(steps.values()) / 1e7, 2) == _published.TABLE_I[name][paths][0]


@each_path_count
def test_the_stages_add_up_to_the_published_time(paths):
    total = sum(stage[paths] for stage in _published.STAGE_MS.values())
    assert total == pytest.approx(_published.TABLE_I["amp-gnn-paper"][paths][1])


@each_path_count
def test_the_published_ber_lies_between_our_two_signal_models(paths):
    """The paper does not say whether its frames are true waveforms, or its truncated model's."""
    links = [Link(paths=paths, idi_taps=taps) for taps in (5, None)]
    points = [Point(link, {"amp-gnn-paper": 300}, 10**12) for link in links]
    truncated, true = sweep(points, open_detector, workers=1)
    published = 1e-3 * _published.TABLE_I["amp-gnn-paper"][paths][2]
    assert truncated["ber_low"] < published < true["ber_high"]


@pytest.mark.parametrize(("true", "truncated"), [(0.5, 0.8), (2.0, 0.8)])
def test_a_published_ber_is_set_against_that_on_true_waveforms(true, truncated):
    """`true` and `truncated` are our BERs, as multiples of the published one."""
    rows = []
    for point in paper_points(quick=True)[0]:
        factor, tallies = true if point.link.idi_taps is None else truncated, {}
        for name in point.caps:
            ber = 1e-3 * _published.TABLE_I.get(name, _published.TABLE_I["mp"])[point.link.paths][2]
            wrong = round(factor * ber * 10_000)  # in each of 100 frames of 10,000 bits
            tallies[name] = Tally(100, 10**6, 100, 100 * wrong, 100 * wrong**2)
        rows += _rows(_Progress(point, tallies=tallies))
    for row in paper_tables(rows, rows)[0].rows:
        expected = pytest.approx(1 / true, 0.05) if row["detector"] in _published.TABLE_I else None
        assert row["published over true"] == expected
