"""The paper's formulas in float64, one loop at a time."""

import numpy as np


def steering(u, v, array):
    return np.array([np.exp(1j * np.pi * (iy * u + iz * v)) for iy in range(array[0]) for iz in range(array[1])])


def dense(paths):
    h = np.zeros(paths.shape, complex)
    gain, u, v, delay = (getattr(paths, name).numpy() for name in ("gain", "u", "v", "delay"))
    for at in np.ndindex(gain.shape):
        beam = steering(float(u[at]), float(v[at]), paths.array)
        for n in range(paths.subcarriers):
            h[(*at[:2], n)] += gain[at] * beam * np.exp(-2j * np.pi * n * float(delay[at]) / paths.subcarriers)
    return h


def sum_rate(h, analog, digital, noise):
    samples, users, subcarriers, _ = h.shape
    rates = np.zeros(samples)
    for s, k, n in np.ndindex(samples, users, subcarriers):
        powers = abs(np.conj(h[s, k, n]).astype(complex) @ analog[s] @ digital[s, n]) ** 2
        rates[s] += np.log2(1 + powers[k] / (powers.sum() - powers[k] + noise)) / subcarriers
    return rates
