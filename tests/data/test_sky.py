"""Angles."""

import numpy as np
import pytest

from corrpipe.data.sky import Position, may_be_one_star, phase_deg, separation_deg


def test_the_quick_phase_is_arctan2_to_float32_precision():
    angle = np.concatenate([np.linspace(-np.pi, np.pi, 4001), np.linspace(-0.25, 0.25, 4001)])
    size = 10 ** np.random.default_rng(0).uniform(-20, 20, len(angle))
    real = np.append(size * np.cos(angle), [0, 0, 0, -1, np.nan]).astype(np.float32)
    imaginary = np.append(size * np.sin(angle), [0, 1, -1, 0, 1]).astype(np.float32)
    found = phase_deg(real, imaginary)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.degrees(np.arctan2(imaginary, real, dtype=float)), 4e-7)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ((269.4521, 4.6934), (269.4464, 4.7682), True),  # Barnard's star in 2000 and 2026
        ((359.999, 10), (0.001, 10), True),
        ((-10, 10), (350, 10), True),
        ((10, 89.99), (190, 89.99), True),
        ((5.0413, 41.0758), (75.6195, 41.0758), True),  # in hours
        ((0, 0), (120, -30), True),
        ((np.nan, np.nan), (120, -30), True),
        ((277.84, -62.28), (300.44, -59.38), False),
        ((120, -30), (120, -30.3), False),
        ((5.0413, 41.0758), (90, 41.0758), False),
    ],
)
def test_whether_two_positions_may_be_one_star(first, second, same):
    first, second = Position(*first), Position(*second)
    assert may_be_one_star(first, second) == may_be_one_star(second, first) == same


def test_separations():
    assert separation_deg(Position(0, 45), Position(90, 45)) == pytest.approx(60)
    assert separation_deg(Position(20, 5), Position(200, -5)) == pytest.approx(180)
