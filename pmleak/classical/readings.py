"""Readings made ready for a fit, and solves with given outflows."""

from copy import copy
from dataclasses import replace

import numpy as np

from pmleak.classical.inputs import Noise, noise_levels
from pmleak.errors import PmleakError
from pmleak.hydraulics.system import Solution, System
from pmleak.network.conditions import Conditions
from pmleak.network.evidence import check_type, evidence
from pmleak.network.network import Floats, Network
from pmleak.network.observations import Observations


def prepare_readings(
    net: Network, obs: Observations, conditions: Conditions | None, noise: Noise
) -> tuple[Observations, Conditions, Floats]:
    """The readings to explain, the conditions at their times, and each of their sensors' noise."""
    check_type("net", net, Network)
    check_type("obs", obs, Observations)
    if (obs.network.nodes, obs.network.links) != (net.nodes, net.links):
        raise PmleakError("The readings were read for another network.")
    rest, stated, _ = evidence(net, obs, conditions)
    return rest, stated, noise_levels(noise, [kind for kind, _ in rest.sensors], rest.to_grid())


def solve_with_outflow(system: System, outflow: Floats, check: bool = True) -> Solution:
    """Solve with extra outflows (time, junction), in L/s, that do not depend on pressure."""
    drawing = copy(system)
    drawing.loading = replace(system.loading, hydrant=system.loading.hydrant + outflow)
    return drawing.solve(check=check)


def supply_matrix(net: Network) -> Floats:
    """Shape (link, source): link flows times this are the flows out of the sources."""
    sources = np.arange(len(net.junctions), len(net.nodes))
    return (net.start[:, None] == sources) * 1.0 - (net.end[:, None] == sources)
