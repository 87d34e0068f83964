"""The usual way to locate a leak: correlate pressure residuals with each junction's leak signature."""

import numpy as np
import pandas as pd

import pmleak
from pmleak.hydraulics.laws import PowerLeak
from pmleak.hydraulics.system import System
from pmleak.network.boundary import split_readings

_WINDOWS, _BATCH = 8, 16


def correlate(net: pmleak.Network, obs: pmleak.Observations, flow: float) -> pd.Series:
    """Each junction's score: the cosine between residuals and its signature, averaged over the day's windows.

    Signatures come from nonlinear solves with a leak of `flow` L/s, under the same measured boundary
    conditions as `locate` uses. Residuals are averaged over each window.
    """
    conditions, rest = split_readings(obs)
    rest = rest.select(rest.kind == "pressure")
    system = System(net, rest.times, conditions)
    nominal = system.nominal.pressure
    windows = np.array_split(np.arange(len(rest.times)), _WINDOWS)
    middles = [window[len(window) // 2] for window in windows]
    residual = np.array(
        [(rest.to_grid() - nominal[:, rest.position])[window].mean(axis=0) for window in windows]
    )
    batch, scores = system.take(np.tile(middles, _BATCH)), []
    for first in range(0, len(net.junctions), _BATCH):
        names = net.junctions[first : first + _BATCH]
        k = flow / np.sqrt(nominal[:, first : first + len(names)].mean(axis=0).clip(1))
        leaks = PowerLeak(np.repeat(np.eye(_BATCH, len(names)) * k, _WINDOWS, axis=0), at=names)
        change = (batch.solve(leaks=leaks).pressure - batch.nominal.pressure)[:, rest.position]
        change = change.reshape(_BATCH, _WINDOWS, -1)[: len(names)]
        lengths = np.linalg.norm(change, axis=2) * np.linalg.norm(residual, axis=1)
        scores += list(np.mean(np.sum(change * residual, axis=2) / (lengths + 1e-300), axis=1))
    return pd.Series(scores, net.junctions)
