"""Readings that set the loading conditions, as opposed to those that the model must explain."""

import numpy as np

from pmleak.network.conditions import Conditions
from pmleak.network.graph import cut_off
from pmleak.network.network import Floats
from pmleak.network.observations import Observations

# A meter on an idle pump still shows noise: below this share of its largest reading, the pump is off.
_IDLE_SHARE = 0.05
# A boundary reading is carried across a gap of up to this many seconds, or two of its usual intervals.
_LONGEST_GAP = 3600.0


def split_readings(obs: Observations, *, pump_flows: bool = True) -> tuple[Conditions, Observations]:
    """Separate the readings that fix loading conditions from the rest.

    Tank levels, source heads, metered demands and pump flows are inputs to the hydraulics, not evidence
    about it. A pump that is the only way into a zone cannot be given its flow, since the zone's outflows
    decide it. Its meter then only says whether it runs, and stays among the readings.

    Parameters
    ----------
    obs : Observations
    pump_flows : bool
        False trusts every pump's curve, and treats its meter in that second way.

    Returns
    -------
    conditions : Conditions
        With one value for each of `rest.times`.
    rest : Observations
    """
    net = obs.network
    keeps_curve = np.ones(len(net.links), dtype=bool)
    roles: dict[int, str] = {}
    for sensor, (kind, _) in enumerate(obs.sensors):
        position = obs.position[sensor]
        if kind == "demand":
            roles[sensor] = "demand"
        elif kind in ("pressure", "head", "level") and position >= len(net.junctions):
            roles[sensor] = "source_head"
        elif kind == "flow" and net.link_kind[position] == "pump":
            others = keeps_curve & (np.arange(len(net.links)) != position)
            if pump_flows and cut_off(net, others).sum() == cut_off(net, keeps_curve).sum():
                roles[sensor], keeps_curve = "pump_flow", others
            else:
                roles[sensor] = "closed"
    rest = obs.select(~np.isin(obs.sensor, [sensor for sensor, role in roles.items() if role != "closed"]))

    stated: dict[str, dict[str, Floats]] = {role: {} for role in roles.values()}
    for sensor, role in roles.items():
        kind, element = obs.sensors[sensor]
        own = np.flatnonzero(obs.sensor == sensor)
        own = own[np.argsort(obs.time[own])]
        values = obs.values[own]
        if kind in ("pressure", "level"):
            values = values + net.elevation[obs.position[sensor]]
        elif kind == "flow":
            idle = values <= _IDLE_SHARE * max(values.max(), 0.0)
            values = idle.astype(float) if role == "closed" else np.where(idle, 0.0, values)
        stated[role][element] = _resample(obs.time[own], values, rest.times, stepwise=kind == "flow")
    return Conditions(**stated), rest


def _resample(known: Floats, values: Floats, times: Floats, stepwise: bool) -> Floats:
    """A sensor's value at other times, and NaN where it has no reading near enough."""
    reach = max(_LONGEST_GAP, 2 * float(np.median(np.diff(known)))) if len(known) > 1 else _LONGEST_GAP
    nearest = np.rint(np.interp(times, known, np.arange(len(known)))).astype(int)
    estimate = values[nearest] if stepwise else np.interp(times, known, values)
    return np.where(np.abs(times - known[nearest]) <= reach / 2, estimate, np.nan)
