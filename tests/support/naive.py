"""Textbook filters in NumPy, with dense matrices and no care for speed. Members are rows."""

import numpy as np
from scipy import linalg, stats


def kalman_update(mean, covariance, sensors, noise, y):
    """The mean, covariance and log likelihood, given the observations that are not NaN."""
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, covariance, 0.0
    sensors, noise, y = sensors[seen], noise[np.ix_(seen, seen)], y[seen]
    total = sensors @ covariance @ sensors.T + noise
    gain = linalg.solve(total, sensors @ covariance).T
    density = stats.multivariate_normal(sensors @ mean, total).logpdf(y)
    return mean + gain @ (y - sensors @ mean), covariance - gain @ total @ gain.T, density


def transform(members, forecasts, precision, y):
    """The ETKF of Hunt, Kostelich and Szunyogh, for observations that are all present."""
    count, anomalies = len(members), forecasts - forecasts.mean(0)
    covariance = linalg.inv((count - 1) * np.eye(count) + anomalies @ precision @ anomalies.T)
    shift = covariance @ anomalies @ precision @ (y - forecasts.mean(0))
    weights = shift + linalg.sqrtm((count - 1) * covariance).real
    return members.mean(0) + weights @ (members - members.mean(0))


def transform_locally(members, sensors, noise, y, taper):
    """``taper`` is ``(states, observations)``."""
    columns = []
    for own, weights in zip(members.T, taper, strict=True):
        near = (weights > 0) & ~np.isnan(y)
        precision = np.linalg.inv(noise[np.ix_(near, near)])
        precision = precision * np.sqrt(np.outer(weights[near], weights[near]))
        columns.append(transform(own, members @ sensors[near].T, precision, y[near]))
    return np.stack(columns, 1)


def adjust(members, sensors, variances, y, taper=None):
    """Anderson's serial filter. ``taper`` is ``(observations, states + observations)``."""
    size, joint = members.shape[1], np.hstack([members, members @ sensors.T])
    for number in np.flatnonzero(~np.isnan(y)):
        forecast = joint[:, size + number]
        prior = forecast.var(ddof=1)
        kept = variances[number] / (prior + variances[number])
        mean = kept * forecast.mean() + (1 - kept) * y[number]
        shift = mean + np.sqrt(kept) * (forecast - forecast.mean()) - forecast
        slopes = (forecast - forecast.mean()) @ joint / (len(joint) - 1) / prior
        joint = joint + np.outer(shift, slopes * (1 if taper is None else taper[number]))
    return joint[:, :size]


def gaspari_cohn(ratio):
    """Equation 4.10 of Gaspari and Cohn (1999), term by term."""
    z = np.maximum(ratio, 1e-300)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.select([z <= 1, z < 2], [inner, np.maximum(outer, 0)], 0.0)
