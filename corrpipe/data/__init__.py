"""Points, observations, set-ups and star names."""
