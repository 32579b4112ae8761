"""From uncalibrated observations to a star's calibrated V² and its errors. Arrays in, arrays out.

The transfer function T is a calibrator's measured V² over that of its disc. A star's V² is divided
by a weighted mean of the T near it. The errors go two ways: as a (point, bootstrap) *cube* for the
published error models, and as a `NoiseModel` for SYS/ML.

    star_data    `StarCalibrator`, which does both: start here
    resample     the bootstraps of each observation
    transfer     T, and its interpolation
    covariance   Σ of a cube
    noise_model  what SYS/ML is given; noise builds it, with scan_noise and band_means
    suspects     calibrator exposures that may spoil a calibration
    closure      closure phases
    binning      means of neighbouring channels
"""
