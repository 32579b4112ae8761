"""Is it one round star? A search for a companion, and a test of flattening.

Both effects are small, so both start as linear tests under the covariance of SYS/ML, and what they
find is fitted again with the hidden variances.

    flattening   an elliptical disc, fitted to the V²
    field        a faint companion's effect on V² and closure phases, at each place around the star
    binary       the fits of one star and of a binary, to V² and closure phases together
    companion    the search of the field, with a binary fitted at its best places
    checks       `check_shape`, which does both and tells them apart: start reading here
"""
