"""Angles."""

import numpy as np

from corrpipe.data.sky import phase_deg


def test_the_quick_phase_is_arctan2_to_float32_precision():
    angle = np.concatenate([np.linspace(-np.pi, np.pi, 4001), np.linspace(-0.25, 0.25, 4001)])
    size = 10 ** np.random.default_rng(0).uniform(-20, 20, len(angle))
    real = np.append(size * np.cos(angle), [0, 0, 0, -1, np.nan]).astype(np.float32)
    imaginary = np.append(size * np.sin(angle), [0, 1, -1, 0, 1]).astype(np.float32)
    found = phase_deg(real, imaginary)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.degrees(np.arctan2(imaginary, real, dtype=float)), 4e-7)
