import numpy as np
import pytest
from matplotlib.figure import Figure

from corrpipe import figures


def test_science_stars_show_their_raw_v2_between_their_calibrators(reduced):
    star, night = reduced.store.star("SCI 01"), "2024-01-01"
    ax = figures.transfer_function(reduced.store, night, "A0-G1", Figure().subplots(), channel=1)
    hours, drawn = next(line for line in ax.lines if line.get_label() == "SCI 01, raw").get_data()
    points = star.points()
    own = (points["night"] == night) & (points["stations"] == "A0-G1") & (points["channel"] == 1)
    assert np.asarray(drawn) == pytest.approx(star.cube("raw")[own, 0], rel=1e-6)
    calibrators = np.concatenate([bars[0].get_xdata() for bars in ax.containers])
    assert calibrators.min() < hours.min() <= hours.max() < calibrators.max()
