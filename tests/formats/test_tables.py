"""Tables of visibilities and of calibrators, as their makers hand them out."""

import gzip
import io

import numpy as np
import pytest
from astropy.table import Table

from corrpipe.core.errors import DataError
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.columns import TableOptions
from corrpipe.formats.tables.visibilities import read_visibility_table

EXPECTED = [(100 / 1.65e-6, 0.85, 0.02), (200 / 1.65e-6, 0.5, 0.015)]
PLAIN = "star,B (m),wavelength (um),V2,e_V2\nVega,100,1.65,0.85,0.02\nVega,200,1.65,0.5,0.015\n"


def read(content, **options):
    content = content if isinstance(content, bytes) else content.encode()
    return read_visibility_table(content, TableOptions("Star", **options))


def points_of(found):
    parts = [o.v2.points for o in found.observations]
    return sorted(row for p in parts for row in zip(p.frequency, p.value, p.error, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "B (m),wavelength (um),V2 (%),e_V2 (%)\n100,1.65,85,2\n200,1.65,50,1.5",
        "B [m] wl [µm] V2 % e_V2 %\n100 1.65 85 2\n200 1.65 50 1.5",
        "B_km,wl_Angstrom,V2_percent,e_V2_percent\n0.1,16500,85,2\n0.2,16500,50,1.5",
        "B,wl,V2,e_V2\nm,0.1nm,%,%\n---,---,---,---\n100,16500,85,2\n200,16500,50,1.5",
        "UCOORD,VCOORD,EFF_WAVE,VIS2DATA,VIS2ERR\n60,80,1.65e-6,.85,.02\n0,200,1.65e-6,.5,.015",
        "spf (Mλ),V2,e_V2\n60.6060606,.85,.02\n121.2121212,.5,.015",
        "spf,V2,e_V2\nrad-1,,\n60606060.6,.85,.02\n121212121.2,.5,.015",
        "spf (1/arcsec),V2,e_V2\n293.826473,.85,.02\n587.652946,.5,.015",
    ],
)
def test_stated_units_are_used(text):
    found = read(text)
    np.testing.assert_allclose(points_of(found), EXPECTED, rtol=1e-8)
    assert not found.warnings


@pytest.mark.parametrize("form", ["ascii.ecsv", "votable", "fits"])
def test_units_of_tables_that_astropy_writes(form):
    columns = {
        "B": [100, 200],
        "wavelength": [1650, 1650],
        "V2": [0.85, 0.5],
        "e_V2": [0.02, 0.015],
    }
    stream = io.StringIO() if "ascii" in form else io.BytesIO()
    Table(columns, units={"B": "m", "wavelength": "nm"}).write(stream, format=form)
    np.testing.assert_allclose(points_of(read(stream.getvalue())), EXPECTED)


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("Vega,150,1.65,-99,0.02", "a number like −99 is none"),
        ("Vega,150,1.65,9999,9999", "a number like −99 is none"),
        ("Vega,-99,-99,0.7,0.02", "or a baseline, first at line 4"),
        ("Vega,150,1.65,-7.5,0.02", "far outside 0 to 1, first at line 4"),
        ("Total,300,3.3,1.35,0.035", "'Total' at line 4"),
        (",Mean:,1.65,0.675,0.0175", "'Mean:' at line 4"),
    ],
)
def test_rows_that_are_no_measurements_are_named(row, said):
    found = read(PLAIN + row)
    np.testing.assert_allclose(points_of(found), EXPECTED)
    assert said in found.warnings[0]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"0.85,0.02": "85,2", "0.5,0.015": "50,1.5"}, r"title it 'V2 \(%\)'"),
        ({"e_V2": "e_V2 (%)"}, "relative or absolute"),
        ({"(um)": "(m)"}, "line 2, column wavelength: 1.65 m is no possible wavelength"),
        ({"wavelength (um)": "EFF_WAVE"}, "1.65 m is no possible wavelength"),
        ({"(um)": "(Hz)"}, "The unit 'Hz' of wavelength"),
    ],
)
def test_what_is_implausible_is_refused(changes, said):
    text = PLAIN
    for old, new in changes.items():
        text = text.replace(old, new)
    with pytest.raises(DataError, match=said):
        read(text)


def test_the_catalogue_overrules_a_title_and_says_so():
    found = read(PLAIN.replace("(um)", "(nm)"), columns=(("wavelength_um", "wavelength"),))
    np.testing.assert_allclose(points_of(found), EXPECTED)
    assert "says that it is in nm; read in um" in found.warnings[0]


def test_tables_of_different_instruments_are_told_apart():
    def family(text, **options):
        (mode,) = {o.info.mode for o in read(text, **options).observations}
        return mode.family, mode.smearing

    assert family(PLAIN) == family(PLAIN.replace("0.85", "0.7").replace("B (m)", "b [m]"))
    others = PLAIN, PLAIN.replace("1.65", "2.13"), PLAIN.replace("e_V2", "sigma_V2")
    assert len(set(map(family, others))) == 3
    assert family(PLAIN, instrument="Classic") == ("CLASSIC", "power")
    named = PLAIN.replace("star", "Instrument").replace("Vega", "MIRC-X")
    assert family(named) == ("MIRC-X", "amplitude")


VIZIER = """\
#RESOURCE=yCat_2346
#Title: JMMC Stellar Diameters Catalogue - JSDC. Version 2
#Column\tName\t(A33)\tNormalised star name (preferably HD)\t[ucd=meta.id;meta.main]
#Column\tUDDH\t(F10.6)\t?=-1 Uniform Disk Diameter in band H (4)\t[ucd=phys.angSize]
Name\tRAJ2000\tDEJ2000\tLDD\te_LDD\tUDDH
 \t"h:m:s"\t"d:m:s"\tmas\tmas\tmas
---------\t---\t---\t---\t---\t---
* bet Cnc     \t08 16 30.921\t+09 11 07.96\t 5.0\t0.4\t  4.9
HD   1434     \t00 18 29.600\t-00 14 07.00\t 1.02\t0.08\t  1.0
"""


@pytest.mark.parametrize(
    ("text", "wavelength_um"),
    [
        (VIZIER, 1.65),
        (VIZIER.replace("\t", ";"), 1.65),
        (VIZIER.replace("\t", "|"), 1.65),
        (
            "Name,Diam-MIDI,e_Diam-MIDI,LDD-meas,e_LDD-meas,UDD-meas,LDD-est,e_LDD-est,UDDL-est,"
            "UDDM-est,UDDN-est\nHD 1434,3,0.3,4,0.4,5,1.02,0.08,1.0,1.01,1.015\n",
            3.5,
        ),
        ("HD,UD,e_UD,UDDK,e_UDDK,diam_vk,e_diam_vk,UD_H,UD_K\n1434,,,,,1.02,0.08,0.99,1.0\n", 2.2),
        ("HD,UD,e_UD,UDDK,e_UDDK,e_LDD,UD_K\n1434,3,0.3,-1,-1,0.08,1.0\n", 2.2),
        ("Name,SimbadName,diameter (arcsec),error (%)\nHIP 9,HD 001434,0.001,8\n", 2.2),
        ('```\nHD,note,UD_K,error\n"1,434","a\n# b",1.0,0.08\n```\n', 2.2),
        ("Name,HD,UD_K,error\nAnkaa,1434,1.0,0.08\nTotal,1434,1.0,0.08\n", 2.2),
    ],
    ids=[
        "tsv",
        "semicolons",
        "bars",
        "mdfc",
        "searchcal",
        "searchcal filled",
        "units",
        "pasted",
        "sum",
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_calibrator_tables_as_downloaded(tmp_path, text, wavelength_um, pack):
    (tmp_path / "table").write_bytes(pack(text.encode()))
    (found,) = CalibratorTable(tmp_path / "table").look_up("hd1434", wavelength_um)
    assert found[1:3] == pytest.approx((1.0, 0.08))


@pytest.mark.parametrize("form", ["fits", "votable"])
def test_compressed_binary_calibrator_tables(tmp_path, form):
    stream = io.BytesIO()
    Table({"HD": [1434], "UDDH": [0.941], "e_LDD": [0.013]}).write(stream, format=form)
    (tmp_path / "table.gz").write_bytes(gzip.compress(stream.getvalue()))
    assert CalibratorTable(tmp_path / "table.gz").look_up("hd1434", 1.65)[0][1:3] == (0.941, 0.013)


def test_stars_are_found_by_their_coordinates(tmp_path):
    (tmp_path / "table").write_text(VIZIER)
    table = CalibratorTable(tmp_path / "table")
    assert table.name_at(124.1288, 9.1855, 10) == "* bet Cnc"
    assert table.name_at(4.6233, -0.2353, 10) == "HD   1434"
    assert table.name_at(4.6233, 0.2353, 10) == ""
