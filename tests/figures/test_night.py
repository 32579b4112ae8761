import numpy as np
import pytest
from matplotlib.figure import Figure

from corrpipe import figures
from tests.helpers import Survey


def test_science_stars_show_their_raw_v2_between_their_calibrators(reduced):
    star, night = reduced.store.star("SCI 01"), "2024-01-01"
    ax = figures.transfer_function(reduced.store, night, "A0-G1", Figure().subplots(), channel=1)
    hours, drawn = next(line for line in ax.lines if line.get_label() == "SCI 01, raw").get_data()
    points = star.points()
    own = (points["night"] == night) & (points["stations"] == "A0-G1") & (points["channel"] == 1)
    assert np.asarray(drawn) == pytest.approx(star.cube("raw")[own, 0], rel=1e-6)
    calibrators = np.concatenate([bars[0].get_xdata() for bars in ax.containers])
    assert calibrators.min() < hours.min() <= hours.max() < calibrators.max()


def test_a_star_keeps_its_marker_where_another_is_missing(tmp_path):
    design = {"stars": 2, "stars_per_night": 2, "nights": 1, "pointings": 1, "observations": 1}
    survey = Survey.simulate(tmp_path, bootstraps=20, scans=20, **design)
    quick = {"error_models": ["VAR"], "jackknives": [], "shape_checks": []}
    survey.edit(exclude=[{"star": "SCI 01", "baseline": "A0-G1"}], **quick).run()
    store, markers = survey.store, []
    for pair in sorted(set(store.star("SCI 02").points()["stations"])):
        ax = figures.transfer_function(store, store.nights[0], pair, Figure().subplots())
        markers.append({line.get_label(): line.get_marker() for line in ax.lines})
    assert {"SCI 01, raw" in by_label for by_label in markers} == {True, False}
    assert len({by_label["SCI 02, raw"] for by_label in markers}) == 1
