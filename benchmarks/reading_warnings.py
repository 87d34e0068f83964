"""How often the reader's warnings fire on real leaks, and how often they catch a wrong unit.

Each case is a day simulated by EPANET with one leak of 2 to 25% of mean demand, demands off by up to 10%,
and 10 pressure sensors and 3 flow meters at random. Meters go on the tenth of links that carry most.
"""

import warnings

import numpy as np
import pandas as pd

import pmleak
from tests.oracle import DATA, epyt_network, run_epanet

CASES = 20
HOURS = np.arange(24)
# The reading's own unit, and how many of it make the m or L/s that it is wrongly called.
WRONG_UNITS = {
    "bar": ("pressure", 0.098),
    "psi": ("pressure", 1.422),
    "kPa": ("pressure", 9.8),
    "m³/h": ("flow", 3.6),
    "gpm": ("flow", 15.85),
    "m³/s": ("flow", 0.001),
}


def draw_log(net, dry, rng):
    pressure = dry.pressure.mean(axis=0)[: len(net.junctions)]
    node = rng.choice(np.flatnonzero(pressure > 10))
    flow = rng.uniform(0.02, 0.25) * net.demand(HOURS * 3600).clip(0).sum(axis=1).mean()
    k = {net.junctions[node]: flow / pressure[node] ** net.emitter_exponent}
    state = run_epanet(net, HOURS * 3600, k=k, m=rng.uniform(0.9, 1.1))
    mains = np.argsort(-np.abs(dry.flow).mean(axis=0))[: max(3, len(net.links) // 10)]
    columns = {"hour": HOURS}
    for i in rng.choice(len(net.junctions), 10, replace=False):
        columns[f"pressure:{net.nodes[i]} [m]"] = state.pressure[:, i] + rng.normal(0, 0.05, 24)
    for i in rng.choice(mains, 3, replace=False):
        columns[f"flow:{net.links[i]} [L/s]"] = state.flow[:, i] * rng.normal(1, 0.01, 24)
    return pd.DataFrame(columns).round(2)


def is_doubted(frame, net):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pmleak.read_observations(frame, net)
    return bool(caught)


def main():
    print(f"| Network | False alarms | {' | '.join(WRONG_UNITS)} |", "|---" * 8 + "|", sep="\n")
    for name in "Anytown", "Net3", "Balerma", "KL", "L-TOWN":
        net = pmleak.read_network(DATA / "anytown.inp" if name == "Anytown" else epyt_network(name))
        dry, rng, counts = run_epanet(net, HOURS * 3600), np.random.default_rng(2), np.zeros(7, int)
        for _ in range(CASES):
            frame = draw_log(net, dry, rng)
            wrong = [
                frame * [factor if label.startswith(kind) else 1 for label in frame]
                for kind, factor in WRONG_UNITS.values()
            ]
            counts += [is_doubted(log, net) for log in [frame, *wrong]]
        print(f"| {name} | {' | '.join(f'{count} of {CASES}' for count in counts)} |", flush=True)


if __name__ == "__main__":
    main()
