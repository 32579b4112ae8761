"""Raw VLTI/PIONIER frames to per-scan fringe powers and bispectra: arrays in, arrays out.

The method is that of pndrs 3.94 (Le Bouquin et al. 2011, A&A 535, A67), in its default mode.
Beams, windows and channels count from 0 here, and lengths are in µm unless a name says otherwise.

    reduction       `reduce_fringes`, which does all the steps for one file: start here
    exposure        what a header says of a file's kind, set-up and star
    association     each fringe file's dark, kappa set and wavelengths
    detector        from reads to counts
    combiner        which pair of beams lights each window
    kappa           how each beam's light is shared among the windows
    fluxes          from counts to the beams' fluxes and the pairs' coherent fluxes
    packet_search   the fringe packet in each scan
    bands           the Fourier bins of the fringes, and the bias of their power
    wavelengths     the channels' wavelengths, nominal or from a lamp
    uv_coordinates  the projected baselines
"""
