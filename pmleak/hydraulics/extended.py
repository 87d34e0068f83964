"""Extended-period simulation: tank levels that respond to leaks, under a fixed pump and valve schedule.

Levels advance by Euler's method over EPANET's own steps, as in EPANET. A step is not cut short when a leak moves
the moment at which a tank fills or empties: the level stops at its limit for the rest of that step.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmleak.errors import PmleakError
from pmleak.hydraulics.arguments import Call, prepare
from pmleak.hydraulics.diagnosis import failure
from pmleak.hydraulics.kernel import data
from pmleak.hydraulics.system import System, run_kernel
from pmleak.hydraulics.tables import Tables
from pmleak.io.schedule import step_times
from pmleak.network.network import Floats, Ints, Network


@dataclass(frozen=True, eq=False)
class Storage:
    """How the sources store water. A tank is a stack of prisms, in arrays of shape (prism, source)."""

    links: Ints  # Those that end at a tank
    inflow: Floats  # (link, source): 1 where a link enters a tank, and -1 where it leaves one
    floor: Floats  # The head at the bottom of each prism
    height: Floats
    area: Floats  # In L per m

    def advance(self, head: Any, flow: Any, seconds: Any) -> Any:
        """The tanks' heads after these link flows have run for some seconds. Arrays or tensors."""
        capacity = self.area * self.height
        volume = ((head - self.floor).clip(0.0, self.height) * self.area).sum(axis=0)
        volume = volume + seconds * (flow[self.links, None] * self.inflow).sum(axis=0)
        below = capacity.cumsum(axis=0) - capacity
        return self.floor[0] + ((volume - below).clip(0.0, capacity) / self.area).sum(axis=0)


@dataclass(frozen=True, eq=False)
class ExtendedPlan:
    """The steps that lead to some requested times."""

    system: System  # At every step
    hold: Ints  # For each step, the requested time whose values apply
    requested: Ints  # The step of each requested time
    carried: Floats  # (step, source): 1 where the head comes from the step before, and 0 where it is given
    seconds: Floats  # The length of each step
    storage: Storage

    def prepare(self, tables: Tables, arguments: dict[str, Any]) -> Call:
        """The kernel's inputs at every step, from arguments given at the requested times."""
        return prepare(replace(tables, hold=self.hold), self.system.loading, **arguments)


def plan_extended(system: System) -> ExtendedPlan:
    """Plan the steps to a system's times: from time zero, or from the first if that has every tank's level."""
    net, times, conditions = system.net, system.times, system.conditions
    if (np.diff(times) <= 0).any():
        raise PmleakError("times must rise when extended=True.")
    is_tank = np.isin(net.sources, list(net.tanks))
    is_stated = np.zeros((len(times), len(net.sources)), dtype=bool)
    for name in "source_head", "tank_level":
        for source, values in conditions.series(name, len(times)).items():
            is_stated[:, net.index("source", [source])[0]] |= ~np.isnan(values)
    steps = np.union1d(step_times(net, times[-1]), times)
    if is_stated[0, is_tank].all():
        steps = steps[steps >= times[0]]
    hold, requested = (np.searchsorted(times, steps, side="right") - 1).clip(0), np.searchsorted(steps, times)

    carried = np.tile(is_tank, (len(steps), 1))
    carried[requested] &= ~is_stated
    carried[0] = False
    stepwise = conditions.take(hold, len(times))
    if steps[0] < times[0]:  # A level stated for a later time is not the starting level.
        early = conditions.take(np.where(steps < times[0], -1, hold), len(times))
        heads = {
            key: (early if key in net.tanks else stepwise).source_head[key] for key in stepwise.source_head
        }
        stepwise = replace(stepwise, tank_level=early.tank_level, source_head=heads)
    seconds = np.diff(steps, append=steps[-1])
    stepped = System(net, steps, stepwise)
    return ExtendedPlan(stepped, hold, requested, carried.astype(np.float64), seconds, _storage(net))


def _storage(net: Network) -> Storage:
    prisms = max(len(tank.levels) for tank in net.tanks.values()) + 1
    floor, height = np.zeros((2, prisms, len(net.sources)))
    area = np.ones_like(floor)
    tanks = net.index("source", net.tanks)
    for source, tank in zip(tanks, net.tanks.values(), strict=True):
        levels = np.unique(
            np.clip([tank.min_level, *tank.levels, tank.max_level], tank.min_level, tank.max_level)
        )
        floor[:, source] = net.elevation[len(net.junctions) + source] + levels[0]
        used = slice(len(levels) - 1)
        floor[used, source] += levels[:-1] - levels[0]
        height[used, source] = np.diff(levels)
        area[used, source] = np.diff(np.interp(levels, tank.levels, tank.volumes)) / np.diff(levels)
    nodes = len(net.junctions) + np.arange(len(net.sources))
    links = np.flatnonzero(np.isin(net.start, nodes[tanks]) | np.isin(net.end, nodes[tanks]))
    inflow = (net.end[links, None] == nodes) * 1.0 - (net.start[links, None] == nodes)
    return Storage(links, inflow, floor, height, area.clip(1e-9))


def simulate_tanks(plan: ExtendedPlan, tables: Tables, arguments: dict[str, Any]) -> Floats:
    """The source heads at the requested times, with shape (time, source)."""
    call, system = plan.prepare(tables, arguments), plan.system
    heads = np.array(np.broadcast_to(call.inputs.source_head, plan.carried.shape))
    for step in range(len(heads) - 1):
        inputs, given = (
            [t if len(t) == 1 else t[step : step + 1] for t in group] for group in (call.inputs, call.given)
        )
        one = Call(
            call.structure, data.Inputs(*inputs)._replace(source_head=heads[step, None]), data.Given(*given)
        )
        outputs = run_kernel(one, 1)
        if outputs.outcome[0, 0] != data.SOLVED:
            raise failure(
                system.net, system.loading.layout, system.times[step, None], one.given.order, outputs
            )
        moved = plan.storage.advance(heads[step], outputs.flow[0], plan.seconds[step])
        heads[step + 1] = np.where(plan.carried[step + 1], moved, heads[step + 1])
    return heads[plan.requested]
