"""Fits in memory, for a user's own code: `read`, `fit_star` and `fit_model`."""
