"""Limits on input, far above real use. docs/inputs.md lists them."""

MIN_BOOTSTRAPS = 10
MAX_BOOTSTRAPS = 100_000
MIN_SCANS = 10
MAX_STAR_POINTS = 50_000
# The largest matrix that is ever factorised, and the size past which spectra are binned.
MAX_DENSE_POINTS = 6_000
MAX_CORRELATIONS = MAX_DENSE_POINTS**2 // 2  # rows of an exported OI_CORR
MIN_CHANNELS_TO_BIN = 10
# Points × bootstraps of one observation or one star: 4 GB of float32.
MAX_CUBE_VALUES = 1_000_000_000
MAX_CATALOG_BYTES = 8 * 2**20
MAX_CATALOG_DEPTH = 20
MAX_CATALOG_NODES = 1_000_000
MAX_TEXT_TABLE_BYTES = 256 * 2**20
MAX_TABLE_LINES = 3_000_000
MAX_TABLE_CELLS = 50_000_000
MAX_TABLE_LINE_LENGTH = 1_000_000
MAX_FITS_BYTES = 4 * 2**30
MAX_FITS_HDUS = 10_000
