"""The ten error models of Lachaume et al. 2019.

Each minimises χ² = rᵀC⁻¹r over θ², with C(s) = fixed + s·tuned. The *strength* s is the variance of
an error term, σ_sys² or σ_bl², which is raised until χ²r = 1. A *case* is one fit of a batch: of
all the points, or without one baseline.

    least_squares     `PublishedModel`, which does the fit: start here
    prescriptions     the C of each model
    covariance_terms  C as a diagonal, errors shared by groups, and Σ
    expansion         χ² as a polynomial in θ², and its minimum
    tuning            the search for s
    solvers           XᵀC(s)⁻¹X for many s and cases, from one factorisation
    inverse           products with C⁻¹
"""
