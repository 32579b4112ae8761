"""The ten error models of Lachaume et al. 2019."""
