"""A stationary first-order autoregression, vectorised: each parameter has one entry a particle."""

import numpy as np


def log_likelihood(mean, phi, sigma, data):
    centred = data["volume"].to_numpy() - mean[:, None]
    shocks = centred[:, 1:] - phi[:, None] * centred[:, :-1]
    squares = (1 - phi**2) * centred[:, 0] ** 2 + (shocks**2).sum(axis=1)
    constant = np.log(1 - phi**2) - len(data) * np.log(2 * np.pi * sigma**2)
    return 0.5 * (constant - squares / sigma**2)
