"""What a star looks like to an interferometer, and what follows from its diameter.

discs        V of a disc as a function of x² = (π θ B/λ)², and the `Source` that a fit takes
laws         the limb-darkening laws
profile      a model atmosphere's tabulated intensity
darkening    a star's law and coefficients in each band, with their priors
grid         coefficients from a grid of model atmospheres
bandpass     the mean of V² over a channel, and over a bin of channels
fundamental  radius, effective temperature and luminosity
"""
