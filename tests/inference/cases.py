"""Readings that EPANET simulates, for the tests and benchmarks of leak_model."""

from dataclasses import replace

import numpy as np

import pmleak
from tests.oracle import run_epanet

THESIS_CANDIDATES = ["20", "30", "50", "60", "70", "80", "100", "110", "130", "150", "160", "170"]
PRESSURES = ["pressure:40", "pressure:90", "pressure:120", "pressure:140"]


def readings(net, sensors, noise, seed, hours=range(5), **truth):
    """EPANET's values for `truth` (see `run_epanet`), plus normal noise: one sd, or one for each kind."""
    sensor, time = np.meshgrid(np.arange(len(sensors)), np.array(hours) * 3600.0)
    pairs = tuple(tuple(label.split(":", 1)) for label in sensors)
    obs = pmleak.Observations(net, pairs, sensor.ravel(), time.ravel(), np.zeros(sensor.size))
    exact = obs.predict(run_epanet(net, [int(time) for time in obs.times], **truth))
    sd = np.array([noise[kind] for kind in obs.kind]) if isinstance(noise, dict) else noise
    return replace(obs, values=exact + sd * np.random.default_rng(seed).standard_normal(len(obs)))
