"""How far the draws of Markov chains depend on those before them."""

import numpy as np

from smcrun.support.arrays import Floats


def autocorrelations(draws: Floats, lags: int) -> Floats:
    """At lags 0 to `lags`, averaged over the chains; `draws` is chains × steps × coordinates.

    A chain that never moved counts as perfectly correlated.
    """
    total = np.zeros((lags + 1, draws.shape[2]))
    for chain in draws:
        centred = chain - chain[0]
        centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
        spectrum = np.fft.rfft(centred - centred.mean(axis=0), len(chain) + lags, axis=0)
        sums = np.fft.irfft(np.abs(spectrum) ** 2, len(chain) + lags, axis=0)[: lags + 1]
        total += np.divide(sums, sums[0], out=np.ones_like(sums), where=sums[0] > 0)
    return total / len(draws)
