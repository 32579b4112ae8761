"""SYS/ML, the default error model: a linear mixed model, averaged over its variances.

Near a linearisation point, a star's n values of V² less the model μ are

    y = X β + e,   e ∼ N(0, C),   C = C₀ + Σₖ Cₖ,   Cₖ = σₖ² Zₖ Zₖᵀ.

The *unknowns* β are the change of θ², the source's parameters, and the few errors that nights
share. C is independent between nights, and C₀ is its known part. A *variance component* k is one
*term* on one instrument, and the columns of Zₖ are its *modes*. One term has none, and scales the
stated noise instead. A σₖ² that is not given is *hidden*, and has a log-normal prior. The result is
the posterior of θ², averaged over the hidden variances. P is C⁻¹ with the unknowns projected out.

    The model     terms            the table of terms
                  sharing, tracks  which points share each error
                  priors           the priors of the σₖ, and the errors of known size
                  transfer_errors  the part of C₀ that the calibrators measure
    The algebra   structure        the layout of C, as nested blocks and modes
                  factorisation    C⁻¹x, ln|C| and traces, from that layout
                  linear           y and X, and the fit for given variances
    The fit       variances, peak  the peak of the posterior
                  lobes            the choice between peaks
                  averaging        the average about the peak, with proposal and subspace
                  solution         `solve`, which does all of these: start reading here
    Diagnostics   budget, misfit, outliers, baselines; details holds what a run keeps
    Interfaces    default          SYS/ML as an `ErrorModel`
                  matrix           one dense covariance for other tools
                  learning         priors from a whole survey
"""
