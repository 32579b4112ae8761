"""Fits of a disc under each error model, and their jackknives. Arrays in, arrays out.

The fitted quantity is θ² in mas², in which V² is smooth through 0, so that an unresolved star has a
fit too. A point's `scale` is (π B/λ)², which makes x² = scale·θ².

    problem           one star's data, source and systematics
    models            the table of error models, and the calls that run them: start here
    result            `Fit`, and the errors of a model that cannot apply
    search            the global search over the lobes of the visibility
    published/        the ten error models of Lachaume et al. 2019
    sysml/            SYS/ML, the default error model
    darkening_fit     limb darkening that is fitted, or follows the measured Teff
    free_darkening    whether the data reject the limb darkening that was given
    fringes           whether there are fringes at all, and whether the source is resolved
    splits            a star's nights, instruments, visits and halves of the band
    part_fits         each of those parts fitted alone; agreement has the test between them
    calibrator_check  each calibrator, measured against the others
"""
