"""The discs that are drawn are those that were fitted."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import corrpipe
from corrpipe import figures
from tests.helpers import Survey, oifits
from tests.reference.direct import disc

DIAMETER_MAS = 5.0


def smeared(frequency):
    """V² averaged over a channel 5% wide, as those of `oifits` are."""
    across = 1 + np.linspace(-1, 1, 201)[1::2] / 40
    return disc(frequency[..., None] * across, DIAMETER_MAS).mean(axis=-1)


def test_the_default_model_is_drawn_smeared(tmp_path):
    hdus = oifits()
    rows = hdus["OI_VIS2"].data
    length_m = np.hypot(rows["UCOORD"], rows["VCOORD"])[:, None]
    rows["VIS2DATA"] = smeared(length_m / hdus["OI_WAVELENGTH"].data["EFF_WAVE"])
    rows["VIS2ERR"] = 1e-5
    hdus.writeto(tmp_path / "a.fits")
    data = [{"files": "a.fits", "kind": "calibrated"}]
    settings = {"bootstraps": 50, "smearing": "power", "error_models": ["VAR", "SYS/ML"]}
    store = corrpipe.Store(Survey.create(tmp_path, data=data, **settings).run().store)

    ax = figures.visibilities(store, "Vega", Figure().subplots())
    curves = {line.get_label(): line.get_xydata().T for line in ax.lines}
    frequency, v2 = curves["SYS/ML"]
    assert v2[1:] == pytest.approx(smeared(1e6 * frequency[1:]), rel=0.02)
    assert curves["VAR"][1].min() < v2.min() / 50  # a published model's nulls are empty

    ax = figures.residuals(store, "Vega", Figure().subplots())
    assert np.abs(np.concatenate([line.get_ydata() for line in ax.lines])).max() < 3


def test_each_band_has_its_own_curve(tmp_path):
    oifits().writeto(tmp_path / "a.fits")
    law = "linear:0.9@1.4-1.55; linear:0@1.6-1.9"
    run = corrpipe.fit(tmp_path / "a.fits", tmp_path / "s", bootstraps=50, limb_darkening=law)
    store = corrpipe.Store(run.store)
    ax = figures.visibilities(store, "Vega", Figure().subplots())
    dark, uniform = (line for line in ax.lines if line.get_linestyle() == "--")
    diameter = dict(store.table().iterrows("error_model", "diameter_mas"))["VAR"]
    for line, is_uniform in ((dark, False), (uniform, True)):
        frequency, v2 = line.get_xydata()[1:].T
        assert np.allclose(v2, disc(1e6 * frequency, diameter)) == is_uniform
