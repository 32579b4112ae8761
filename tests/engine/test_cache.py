"""What a worker keeps between tasks stays bounded, however small the stars are."""

from corrpipe.stages import cache


def test_only_the_latest_of_many_small_stars_are_kept(tmp_path):
    def was_kept(star):
        with cache.borrowed_cache(tmp_path, "run", str(star), 1) as held:
            kept = held.peek("mark")
            held.get("mark", lambda: True)
        return bool(kept)

    stars = range(3 * cache.MOST_STARS)
    try:
        assert not any(map(was_kept, stars))
        assert all(map(was_kept, stars[-cache.MOST_STARS :]))
        assert not was_kept(stars[-cache.MOST_STARS - 1])
    finally:
        cache.clear_caches()
