"""Our own Sobol points against SciPy's."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from corrpipe.fitting.sysml.terms import TRANSFER_TERMS
from corrpipe.fitting.sysml.transfer_errors import _normal_draws


def test_the_draws_are_scipys_to_the_bit():
    uniform = qmc.Sobol(len(TRANSFER_TERMS), scramble=False).random(1024) + 0.5 / 1024
    np.testing.assert_array_equal(_normal_draws().reshape(1024, -1), special.ndtri(uniform))
