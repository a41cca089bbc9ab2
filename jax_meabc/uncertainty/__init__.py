"""The covariance s² (JᵀJ)⁺ of a fit, for `covariance` and `curve_fit` alike.

Both take these steps:

1. `jacobian` finds J, and repairs it by `differences` where the chain rule fails.
2. `decomposition` finds its rank and its pseudoinverse.
3. `matrix` scales that by the noise, and marks what is undetermined or out of range.

`passes` takes a batch through them. The other modules serve `covariance` alone, which knows only a
problem's residuals, and must first check that they are those of a minimum.
"""
