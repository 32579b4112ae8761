"""Splitting and bundling: what the graph looks like, and that it never changes a bit."""

import shutil
from collections import Counter

import pytest
from dask.utils import key_split
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.engine import driver, partition
from corrpipe.stages import cache
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.fit import FIT
from corrpipe.stages.stage import WHOLE
from tests.helpers import numbers

costs = st.floats(0.001, 30)


@given(
    st.lists(st.tuples(costs, st.lists(costs, min_size=1, max_size=6)), min_size=1, max_size=12),
    st.sampled_from([1, 2, 200]),
)
def test_every_part_runs_once_and_after_what_it_needs(stars, workers):
    tasks = []
    for number, (cost_s, parts) in enumerate(stars):
        tasks.append(CALIBRATE.task(number, parts={WHOLE: cost_s}))
        tasks.append(FIT.task(number, tasks[-1:], parts={str(k): s for k, s in enumerate(parts)}))
    nodes = partition.partition(tasks, workers, "0", bundle=True)

    def before(node):
        found = [nodes[key] for key in node.needs]
        return found + [other for own in found for other in before(own)]

    for task in tasks:
        own = [node for node in nodes.values() if task in node.tasks]
        (writer,) = [node for node in own if not node.parts]
        if len(own) > 1:
            assert sorted(part for node in own for part in node.parts) == sorted(task.parts)
            assert all(node in before(writer) for node in own if node.parts)
        for node in own:
            assert {t.name for n in before(node) if not n.parts for t in n.tasks} >= {*task.needs}
    assert sum(n.cost_s for n in nodes.values()) == pytest.approx(sum(t.cost_s for t in tasks))
    assert workers > 1 or not any(node.parts for node in nodes.values())


def test_small_work_is_bundled_and_large_work_is_split():
    def count(n_stars, part_s, workers):
        tasks = [FIT.task(k, parts=dict.fromkeys("abcde", part_s)) for k in range(n_stars)]
        return len(partition.partition(tasks, workers, "0", bundle=True))

    assert count(1000, 0.001, 2) < 100
    assert count(100, 1.0, 2) == 100
    assert count(1, 1.0, 2) == 5 + 1
    assert count(100, 1.0, 200) == 100 * (5 + 1)


@pytest.mark.parametrize(("bundle_s", "kept"), [(0, ()), (0, ["calibration"]), (1e9, None)])
def test_the_finest_and_the_coarsest_graph_give_the_same_bits(survey, monkeypatch, bundle_s, kept):
    """The finest keeps no cache, or just the calibration, as if other workers ran the rest."""
    get = cache.Cache.get

    def bootstraps():
        return {
            k: v.tobytes() for k, v in survey.store.star("SCI 02").bootstrap_diameters().items()
        }

    before, names, dask_graph = (numbers(survey.store_path), bootstraps()), [], driver.dask_graph
    shutil.rmtree(survey.store_path)
    monkeypatch.setattr(partition, "_BUNDLE_S", bundle_s)
    if not bundle_s:
        monkeypatch.setattr(partition, "share_s", lambda *_: 1e-9)
        monkeypatch.setattr(
            cache.Cache, "get", lambda c, name, load: get(c, name, load) if name in kept else load()
        )
    monkeypatch.setattr(driver, "dask_graph", lambda *a: names.extend(a[1]) or dask_graph(*a))
    assert survey.run().ok
    assert (numbers(survey.store_path), bootstraps()) == before
    counts = Counter(map(key_split, names))
    stages = "calibrate", "fit", "baseline_jackknife", "calibrator_jackknife"
    assert counts[stages[0]] == (1 if bundle_s else 2 * 3)
    assert all(counts[name] == 1 if bundle_s else counts[name] > 6 for name in stages[1:])
