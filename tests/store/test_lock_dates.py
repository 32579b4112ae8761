"""A dead run's claim, after the clock has gone back."""

import os
import time

import pytest

import corrpipe
from corrpipe.store import lock
from tests.helpers import wait_for
from tests.store.test_lock import is_held


def test_a_claim_dated_in_the_future_lapses_like_any_other(tmp_path, monkeypatch):
    (tmp_path / "locks").mkdir()
    claim = tmp_path / "locks/other.claim"
    claim.write_text("")
    os.utime(claim, (time.time() + 3600,) * 2)
    assert "in the future" in lock.active_writer(tmp_path)
    with pytest.raises(corrpipe.UsageError, match=r"lapses in (60|5\d) s"):
        lock.WriterLock(tmp_path).__enter__()
    monkeypatch.setattr(lock, "LEASE_S", 0.5)
    wait_for(lambda: not is_held(tmp_path), 10)
