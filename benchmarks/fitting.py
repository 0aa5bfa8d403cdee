"""Fitting the scales of a structural model, and smoothing its level with them.

Both libraries climb the same density: the likelihood, times a log-normal prior on each scale.
"""

import math

import numpy as np


def pyroda_call(model, y, names):
    import pyroda

    def call():
        fit = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(model, y)
        return {
            "scales": np.array([float(fit.parameters[name]) for name in names]),
            "level": fit["x"].mean.reshape(len(y), -1)[:, 0].numpy(),
        }

    return call


def statsmodels_call(y, priors, start, start_scales, **components):
    """``priors`` has a mean and a deviation for the logarithm of each scale, in its order."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    class WithPriors(UnobservedComponents):
        def loglike(self, params, *args, **kwargs):
            # The optimiser's parameters are the scales, up to their signs.
            logs = [math.log(abs(scale)) for scale in params]
            penalty = sum(
                own + ((own - mean) / deviation) ** 2 / 2
                for own, (mean, deviation) in zip(logs, priors, strict=True)
            )
            return super().loglike(params, *args, **kwargs) - penalty

    # Its prior is on the first row, so an empty row stands for pyroda's initial state.
    model = WithPriors(np.append(np.nan, y), **components)
    model.ssm.initialize_known(np.array(start), np.diag(np.square(start_scales)))
    model.loglikelihood_burn = 0
    model.ssm.filter_univariate = True
    variances = [math.exp(2 * mean) for mean, _ in priors]

    def call():
        # Its fastest route: built beforehand, with no search for a start and no standard errors.
        fit = model.fit(variances, cov_type="none", maxiter=500, disp=False)
        return {"scales": np.sqrt(fit.params), "level": fit.smoothed_state[0, 1:]}

    return call


def check(data, ours, theirs):
    """statsmodels takes gradients by finite differences, which sets the tolerances."""
    np.testing.assert_allclose(ours["scales"], theirs["scales"], rtol=0.02)
    noise = theirs["scales"][0]
    np.testing.assert_allclose(ours["level"], theirs["level"], rtol=0, atol=0.02 * noise)
