"""The papers' deterministic methods, on the shared kernel."""

from pmleak.classical.burst import burst_day
from pmleak.classical.chance import reliability
from pmleak.classical.equivalent import equivalent_network
from pmleak.classical.harmony import harmony_search
from pmleak.classical.head_step import head_step_test
from pmleak.classical.inverse import inverse_solution
from pmleak.classical.mains import ContinuousMain, DiscreteMain
from pmleak.classical.orifice import hole_diameter, iterate_leaks, orifice_flow
from pmleak.classical.split import split_main, split_network
from pmleak.classical.stations import share_load

__all__ = [
    "ContinuousMain",
    "DiscreteMain",
    "burst_day",
    "equivalent_network",
    "harmony_search",
    "head_step_test",
    "hole_diameter",
    "inverse_solution",
    "iterate_leaks",
    "orifice_flow",
    "reliability",
    "share_load",
    "split_main",
    "split_network",
]
