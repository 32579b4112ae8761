"""The SYS/ML covariance of V² and closure phases together.

The V² have the covariance of the disc's fit. Each instrument's closure phases join them as one
more instrument, in radians, with the terms of CLOSURE_MODES. A wavelength error stretches both
alike, so it leaves the covariance, and `wavelength_errors` gives it as unknowns with unit priors.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from corrpipe.calibration.noise_model import NoiseModel
from corrpipe.core.arrays import Array, Sparse, group_codes
from corrpipe.data.points import Points
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.priors import ByInstrument, Prior
from corrpipe.fitting.sysml.sharing import SIDE_SIGNS, triangle_sides
from corrpipe.fitting.sysml.structure import Structure
from corrpipe.fitting.sysml.terms import CLOSURE_MODES

CLOSURE_SUFFIX = " closure phases"
CLOSURE_MEDIAN_DEG = 0.3
# On closure phases, `point_additive` is in proportion to each error, and equals it at this size.
STATED_ERROR = 0.005


def _redundant(closure: Points, covariance: Sparse) -> Sparse:
    """The covariance of the closure phases' noise, where a file states only their errors.

    Six telescopes have 20 triangles, but only 10 independent ones. So the noise is taken to be the
    baselines', which correlates the triangles that share a side by ±1/3. The part of it that is
    independent after all is left to a hidden term.
    """
    if not len(closure) or covariance.nnz > len(closure):
        return covariance
    together = np.tile(group_codes(closure.exposures(), closure.channel), 3)
    side = group_codes(together, triangle_sides(closure.stations).ravel())
    values = np.outer(SIDE_SIGNS, np.sqrt(covariance.diagonal() / 3)).ravel()
    modes = sparse.csr_array((values, (np.tile(np.arange(len(closure)), 3), side)))
    return sparse.csr_array(modes @ modes.T)


def with_closure_phases(v2: Model, closure: Points, covariance_deg2: Sparse) -> Model:
    """The V² of a star's model, followed by closure phases in set-ups of their own."""
    points, noise, n_setups = v2.structure.points, v2.structure.noise, len(v2.setups)
    closure = replace(
        closure,
        setup=closure.setup + n_setups,
        observation=closure.observation + points.observation.max() + 1,
        has_systematics=np.zeros(len(closure), dtype=bool),
    )
    setups = [replace(setup, instrument=setup.instrument + CLOSURE_SUFFIX) for setup in v2.setups]
    none = sparse.csr_array((len(closure), len(closure)))

    def followed(matrix: Sparse | None, by: Sparse = none) -> Sparse | None:
        return None if matrix is None else sparse.csr_array(sparse.block_diag([matrix, by]))

    both = NoiseModel(
        v2=np.concatenate([noise.v2, np.radians(closure.value)]),
        scan=followed(noise.scan, _redundant(closure, covariance_deg2) * math.radians(1) ** 2),
        transfer=followed(noise.transfer),
        modes=np.pad(noise.modes, [(0, len(closure)), (0, 0)]),
        shared=noise.shared,
        interpolation=followed(noise.interpolation),
        faint_bias=followed(noise.faint_bias),
    )
    medians = dict.fromkeys(CLOSURE_MODES, math.radians(CLOSURE_MEDIAN_DEG))
    medians |= {"noise_factor": 0.7, "point_additive": 0.7 * STATED_ERROR}
    priors = [
        Prior(instrument, name, median, 3.5)
        for instrument in sorted({setup.instrument for setup in setups})
        for name, median in medians.items()
    ]
    systematics = replace(
        v2.systematics, wavelength_error=ByInstrument(0.0), priors=(*v2.systematics.priors, *priors)
    )
    structure = Structure(Points.join([points, closure]), both, [*v2.setups, *setups])
    return replace(v2, structure=structure, setups=[*v2.setups, *setups], systematics=systematics)


def wavelength_errors(v2: Model, points: Points) -> Array:
    """The relative stretch of each of `points` for +1σ in each wavelength error: (point, error)."""
    own = v2.structure.points
    setup = points.setup % len(v2.setups)
    names = np.array([setup.instrument for setup in v2.setups])
    open_setups = np.unique(own.setup[~own.has_systematics])  # an export holds its own
    instruments = np.unique(names[open_setups])
    by_setup = (setup[:, None] == open_setups) * v2.systematics.wavelength_error.at(
        names[open_setups]
    )
    common = (names[setup, None] == instruments) & np.isin(setup, open_setups)[:, None]
    return np.hstack([by_setup, common * v2.systematics.wavelength_error_common.at(instruments)])
