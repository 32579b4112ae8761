"""The failures that the index alone foretells, for the dry run."""

from collections.abc import Iterator

from corrpipe.core.limits import MAX_CUBE_VALUES, MAX_STAR_POINTS, MIN_CHANNELS_TO_BIN
from corrpipe.core.notice import Notice
from corrpipe.engine.plan import Plan
from corrpipe.stages.subject import Subject


def _fewest_points(star: Subject) -> int:
    """A lower bound: at the widest bins, and without any observation that is cut by value."""
    total = 0
    for member, entry in zip(star.job.members, star.entries, strict=True):
        if member.calibrator >= 0 or member.without_um or member.largest_v2_error:
            continue
        width, channels = star.job.bin_channels[member.setup], entry.info.mode.n_channels
        if channels // width >= MIN_CHANNELS_TO_BIN:
            width = channels
        rows = (row for row in entry.info.rows if row.stations not in member.without_pairs)
        total += sum(-(-row.n_points // width) for row in rows)
    return total


def foreseen_failures(plan: Plan) -> Iterator[Notice]:
    for star in plan.stars.values():
        points, bootstraps = _fewest_points(star), star.size.bootstraps
        limit = min(MAX_STAR_POINTS, MAX_CUBE_VALUES // bootstraps)
        if points > limit:
            yield Notice(
                star.name,
                f"it will fail: it has at least {points} points, and the limit is {limit} for "
                f"{bootstraps} bootstraps",
                "Average its channels with 'bin_channels', or leave some data out with 'exclude'.",
            )
        if not star.job.calibrators and not any(entry.info.calibrated for entry in star.own):
            advice = (
                "Give a calibrator's diameter under 'calibrators'; or, if these V² are calibrated "
                "already, set 'kind: calibrated'."
            )
            if plan.calibrators:
                advice = (
                    "It needs a calibrator of the same night and set-up, which no rule leaves out."
                )
            message = "it will fail: its V² are not calibrated, and it has no calibrator"
            yield Notice(star.name, message, advice)
