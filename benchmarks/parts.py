"""Every benchmark, by its name on the command line."""

from benchmarks import (
    floor,
    many_stars,
    peers,
    planning,
    raw,
    release,
    replay,
    report,
    resuming,
    scaling,
    shape,
    spread,
    sysml,
)

PARTS = {
    function.__name__: function
    for function in (
        release.survey,
        release.new_night,
        release.survey_workers,
        report.report,
        report.report_new_night,
        report.star_page,
        floor.floor,
        many_stars.many_stars,
        peers.start,
        peers.direct,
        peers.pmoired,
        scaling.gravity,
        scaling.channels,
        scaling.long_star,
        scaling.tenfold,
        spread.two_workers,
        spread.chain,
        replay.cluster,
        resuming.resuming,
        planning.planning,
        planning.engine,
        raw.raw,
        shape.shape,
        shape.shape_memory,
        sysml.in_memory,
        sysml.unbinned,
        sysml.markov,
    )
}
