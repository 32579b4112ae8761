"""Raw VLTI/PIONIER frames to per-scan fringe powers and bispectra: arrays in, arrays out.

The method is that of pndrs 3.94 (Le Bouquin et al. 2011, A&A 535, A67), in its default mode.
Beams, windows and channels count from 0 here, and lengths are in µm unless a name says otherwise.
`reduction.reduce_fringes` reads as the whole of it.
"""
