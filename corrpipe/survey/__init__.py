"""From indexed files to each star's observations: roles, duplicates and selection."""
