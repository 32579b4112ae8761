# The catalogue of `make demo`, with every common key. Paths are relative to this file.
# Only `data` is required; apart from the files and the stars, the values here are the defaults.
# docs/catalogue.md describes them all, and `corrpipe init FOLDER` drafts one for your own files.

data:
  - files: demo/nights/*/*.fits  # a glob or a list of globs; ** descends into folders
    kind: scans                  # raw | pavo | scans | averaged | pboot | calibrated | table
  - files: demo/raw/nights/*/*.fits
    kind: raw                    # PIONIER's frames, with their darks, kappa and lamp files

seed: 0           # the same seed and data give the same numbers, on any number of workers
bootstraps: 5000  # COV and SYS need several times more bootstraps than a star has points
block_length: 1   # draw scans in blocks of this length if they are autocorrelated

# Uniform-disc diameters. A star with a diameter is a calibrator; every other star is fitted.
calibrators:
  CAL 01: {diameter_mas: 0.411, error_mas: 0.08220}
  CAL 02: {diameter_mas: 0.426, error_mas: 0.08520}
  CAL 03: {diameter_mas: 0.253, error_mas: 0.05060}
  CAL 04: {diameter_mas: 0.266, error_mas: 0.05320}
  CAL 05: {diameter_mas: 0.331, error_mas: 0.06620}
  CAL 06: {diameter_mas: 0.409, error_mas: 0.08180}
  CAL 07: {diameter_mas: 0.269, error_mas: 0.05380}
  CAL 08: {diameter_mas: 0.366, error_mas: 0.07320}
  CAL 09: {diameter_mas: 0.251, error_mas: 0.05020}
  CAL 10: {diameter_mas: 0.257, error_mas: 0.05140}
  RAW CAL1: {diameter_mas: 0.411, error_mas: 0.01233}
  RAW CAL2: {diameter_mas: 0.685, error_mas: 0.02055}
  RAW CAL3: {diameter_mas: 0.419, error_mas: 0.01257}

# More diameters, from VizieR, SearchCal or a spreadsheet, as in [{file: jsdc.vot, band: H}].
calibrator_tables: []

# How a calibrator's weight falls with distance from the science observation.
transfer_function:
  time_scale_h: 0.8
  angle_scale_deg: .inf  # in altitude + azimuth
  error_floor: 0.01      # no calibrator point counts as better than this
  overrides:
    # - {night: 2024-01-02, time_scale_h: 0.3}

wavelength_error: 0.0035  # relative, per set-up; this is PIONIER's
scale_error: 0.02         # of V², shared by all of a star's nights with one instrument
smearing: auto            # how a channel averages: power, amplitude or none
error_models: all         # or a list such as [VAR, SYS, SYS/ML]

targets:
  # SCI 01: {aliases: [HD 1234], limb_darkening: {law: power, value: 0.14}}
  # SCI 02: {parallax_mas: {value: 102.3, error: 0.1}}

# Flags only warn. To leave data out, list it here.
exclude:
  # - {star: SCI 01, baseline: A0-G1, night: 2024-01-01}
  # - {calibrator: CAL 03}
