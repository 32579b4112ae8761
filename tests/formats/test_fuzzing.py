"""No input gives a traceback or a hang, or fills the memory."""

import bz2
import gzip
import re
import subprocess
import sys

import pytest

from corrpipe.core.errors import DataError
from corrpipe.formats.tables.columns import TableOptions
from corrpipe.formats.tables.visibilities import read_visibility_table
from tests.helpers import ROOT

HEADER = b"B (m),wavelength (um),V2,V2_err"


def test_mutated_files_are_read_or_refused():
    command = [sys.executable, "-m", "tests.formats.fuzzing", "--cases", "200"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    # Mutations that were all refused, or all harmless, would prove nothing.
    counts = re.findall(r"(\d+) read, (\d+) refused, 0 failed", done.stdout)
    assert len(counts) == 6
    assert all(int(read) >= 5 and int(refused) >= 20 for read, refused in counts)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: gzip.compress(b"\n" * 2**20) * 300, "expand past the size limit"),
        (lambda: bz2.compress(HEADER + b"\n" * 4_000_000), "3000000 lines"),
        (lambda: HEADER + b"\n" + b"," * 2_000_000, "1000000 characters"),
        (lambda: HEADER + b"," * 5000 + b"\n1,1" * 20_000, "50000000 cells"),
    ],
)
def test_tables_past_a_limit_are_refused(make, said):
    with pytest.raises(DataError, match=said):
        read_visibility_table(make(), TableOptions("Star"))
