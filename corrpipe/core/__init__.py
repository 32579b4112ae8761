"""Arrays, errors, keys and limits, which every other layer uses."""
