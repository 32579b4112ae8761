"""The three compressions: round trips, damage, and data that expand without end."""

import bz2
import gzip
import io
import tracemalloc

import ncompress
import numpy as np
import pytest

from corrpipe.core.errors import DataError
from corrpipe.formats.compression import decompress, read_start

CONTENT = np.random.default_rng(0).integers(0, 9, 300_000, dtype=np.uint8).tobytes()
every_format = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, ncompress.compress])


@every_format
def test_round_trip_up_to_exactly_the_limit(pack):
    packed = pack(CONTENT)
    assert decompress(packed, len(CONTENT), CONTENT[:9]) == CONTENT
    assert len(decompress(packed, expected=b"SIMPLE")) == 6
    for limit in (len(CONTENT) - 1, len(CONTENT) - 3000, 10):
        with pytest.raises(DataError, match="expand past the size limit"):
            decompress(packed, limit)


@every_format
def test_filler_is_refused_before_it_fills_the_memory(pack):
    packed = pack(bytes(20 * 2**20))
    tracemalloc.start()
    with pytest.raises(DataError, match="expand past"):
        decompress(packed, 2**20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20


@every_format
def test_damage_is_named(pack):
    packed = pack(CONTENT)
    with pytest.raises(DataError, match="truncated or damaged"):
        decompress(packed[:500] + b"\xff" * 100)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, ncompress.compress])
def test_a_start_needs_only_the_start(pack):
    packed = pack(CONTENT)
    assert read_start(io.BytesIO(packed[: len(packed) // 2]), 5000) == CONTENT[:5000]
