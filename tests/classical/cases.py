"""Cases for the classical methods, simulated by EPANET. Running this module rewrites their data files."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import pmleak
from pmleak.classical import DiscreteMain
from pmleak.classical.burst import PAPER_LEAKAGE
from pmleak.io.epanet import Link, Node, Time
from pmleak.io.network_reader import parse_network
from tests.oracle import DATA, open_epanet, read_state, run_epanet

_BASE_DEMAND, _PATTERN = 1, 2  # EPANET's node properties
# A true litre in EPANET's, which are 28.317 to the cubic foot. In 1500 L/s, that is a small leak.
_LITRE = 28.317 / (1000 * 0.3048**3)

GRID_SENSORS = [f"pressure:{name}" for name in (3, 6, 8, 13, 17, 22, 25, 30)] + ["flow:p50"]
POINTS = ["27", "11", "18", "43"]
STATION_SENSORS = ["head:PS1", "head:PS2", "flow:PS1-1", "flow:PS2-22"] + [f"pressure:{p}" for p in POINTS]
CHAIN = [("PS1", "27"), ("27", "11"), ("11", "18"), ("18", "43"), ("43", "PS2")]
# The holes of Tevyashev's Table 3, in m
HOLES = {"1": 0.02, "27": 0.012, "11": 0.02, "18": 0.01, "43": 0.013}


def network(name):
    return pmleak.read_network(DATA / f"{name}.inp")


def required_pressure():
    return pd.read_csv(DATA / "tevyashev-required.csv", dtype={"junction": str}, index_col=0)["pressure"]


def as_emitters(holes):
    return {name: 1000 * np.pi / 4 * d**2 * (2 * 9.80665) ** 0.5 for name, d in holes.items()}


def _set_demands(project, demands):
    for node, value in enumerate(demands, 1):
        project.call("setnodevalue", node, _BASE_DEMAND, float(value))


def _drop_patterns(project, net):
    for node in range(len(net.junctions)):
        project.call("setnodevalue", node + 1, _PATTERN, 0.0)


def _stack(states):
    return SimpleNamespace(**{field: np.array([state[field] for state in states]) for field in states[0]})


def steady(net, demands, heads=None, k=None, beta=None):
    """One solve for each row of `demands` and of the reservoirs' `heads`. The file must be in L/s."""
    states = []
    k = k and {name: value * _LITRE for name, value in k.items()}
    with open_epanet(net, k=k, beta=beta) as project:
        _drop_patterns(project, net)
        for row, demand in enumerate(demands):
            _set_demands(project, np.multiply(demand, _LITRE))
            if heads is not None:
                for node, head in enumerate(np.broadcast_to(heads, (len(demands), len(net.sources)))[row]):
                    project.call("setnodevalue", len(net.junctions) + node + 1, Node.ELEVATION, float(head))
            project.call("initH", 0)
            project.solve_step()
            states.append(read_state(project, net) | {"time": 3600.0 * row})
    state = _stack(states)
    state.flow, state.leak = state.flow / _LITRE, state.leak / _LITRE
    return state


def with_outflows(net, outflows, times=(0,)):
    """The file's demands, and a fixed outflow at some junctions."""
    demands = net.demand(times)
    demands[:, net.index("junction", outflows)] += list(outflows.values())
    return steady(net, demands)


def table(net, state, sensors, noise=None, rng=None):
    """A measurement table of a state, with normal noise by kind."""
    columns = {"hour": state.time / 3600}
    for label in sensors:
        kind, name = label.split(":")
        values = getattr(state, kind)[:, net.index("link" if kind == "flow" else "node", [name])[0]]
        if noise and kind in noise:
            values = values + rng.normal(0, noise[kind], len(values))
        columns[f"{label} [{'L/s' if kind == 'flow' else 'm'}]"] = values
    return pd.DataFrame(columns)


def observe(net, state, sensors, noise=None, rng=None):
    """The same readings as `Observations`. The reader would doubt loads so far from the file's."""
    values = table(net, state, sensors, noise, rng).to_numpy()[:, 1:]
    snapshot, sensor = np.indices(values.shape).reshape(2, -1)
    names = tuple(tuple(label.split(":")) for label in sensors)
    return pmleak.Observations(net, names, sensor, state.time[snapshot], values.ravel())


def varied_loads(net, count, rng, levels=(0.5, 1.2), spread=0.0, gap=(1.0, 3.0)):
    """Conditions with a random level of demand, scatter among junctions, and station heads."""
    level = rng.uniform(*levels, (count, 1))
    demands = net.demand([0]) * level * rng.lognormal(-(spread**2) / 2, spread, (count, len(net.junctions)))
    first = rng.uniform(58, 62, (count, 1))
    return steady(net, demands, np.hstack([first, first + rng.uniform(*gap, (count, 1)) * level**2]))


def stepped(net, count, holes, step=1.0):
    """`count` equal snapshots before a head step, and as many after it."""
    demands, heads = net.demand(np.zeros(count)), net.elevation[len(net.junctions) :]
    leaks = {"k": as_emitters(holes), "beta": 0.5} if holes else {}
    return steady(net, demands, heads, **leaks), steady(net, demands, heads + step, **leaks)


def chances(heads, draws=10_000, spread=0.1):
    """How often, in independent draws, each junction keeps its pressure and each station supplies."""
    net, required = network("tevyashev"), required_pressure()
    sigma = np.sqrt(np.log(1 + spread**2))
    factors = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2)).rvs((draws, 32), random_state=7)
    state = steady(net, net.demand(0) * factors, heads, k=as_emitters(HOLES), beta=0.5)
    pressure = state.pressure[:, net.index("node", required.index)]
    return (pressure >= required.to_numpy()).mean(axis=0), (state.flow[:, :2] > 0).mean(axis=0)


def day(net, step, required=None, leakage=0.0, beta=1.18, burst=None, close=()):
    """EPANET's day, with Germanopoulos's outflows found by iterating on its fixed demands at each step.

    `burst` maps a junction to a diameter. It opens at 07:00, and the links in `close` shut at 08:00.
    """
    count, states = len(net.junctions), []
    ends = np.sort([net.start, net.end], axis=0)
    first, second = ends[0], np.where(ends[1] < count, ends[1], ends[0])

    def outflows(pressure, registered, is_open):
        share = (
            1.0 if required is None else (1 - 10 * np.exp(-5 * pressure[:count].clip(0) / required)).clip(0)
        )
        half = leakage * (net.length * (pressure[first] + pressure[second]).clip(0) / 2) ** beta / 2
        half = half * is_open
        return registered * share + np.bincount(first, half, count) + np.bincount(second, half, count)

    with open_epanet(net, k={}, beta=0.5) as project:
        _drop_patterns(project, net)
        project.set_time(Time.HYDSTEP, step)
        project.set_time(Time.REPORTSTEP, step)
        project.call("initH", 0)
        drawn = net.demand([0])[0]
        while True:
            now = project.get("gettimeparam", "l", Time.HTIME)
            for name, k in as_emitters(burst or {}).items():
                node = int(net.index("node", [name])[0]) + 1
                project.call("setnodevalue", node, Node.EMITTER, k * (7 * 3600 <= now < 8 * 3600))
            is_open = ~np.isin(net.links, close) | (now < 8 * 3600)
            for link in np.flatnonzero(~is_open):
                project.call("setlinkvalue", int(link) + 1, Link.STATUS, 0.0)
            registered = net.demand([now])[0]

            share, previous = 1.0, np.zeros(count)
            for _ in range(2000):
                _set_demands(project, drawn)
                project.solve_step()
                change = outflows(read_state(project, net)["pressure"], registered, is_open) - drawn
                if np.abs(change).max() < 1e-4:
                    break
                share /= 2 if change @ previous < -0.5 * previous @ previous else 1
                drawn, previous = drawn + share * change, change
            else:
                raise AssertionError(f"The outflows do not settle at {now} s.")
            states.append(read_state(project, net) | {"time": float(now)})
            if not project.get("nextH", "l"):
                return _stack(states)


def main_network(main):
    """A discrete main with alpha = 2 and flows in L/s as a network. Junction L is its outlet."""
    names = ["R", *(f"J{i}" for i in range(len(main.offtakes))), "L"]

    def build(roughness):
        rows = [
            "[JUNCTIONS]",
            *(f"{name} 0 {q}" for name, q in zip(names[1:], [*main.offtakes, 0], strict=True)),
        ]
        rows += ["[RESERVOIRS]", "R 60", "[PIPES]"]
        rows += [f"P{i} {names[i]} {names[i + 1]} {x} 300 {roughness}" for i, x in enumerate(main.lengths)]
        return parse_network("\n".join([*rows, "[OPTIONS]", "Units LPS", "Headloss C-M", "[END]"]))

    # Manning's loss goes with the square of the roughness, so one trial gives the value that matches.
    lost = 60 - steady(build(0.01), [[0] * len(main.offtakes) + [100]]).head[0, -2]
    return build(0.01 * (main.resistance * sum(main.lengths) * 100**2 / lost) ** 0.5)


def main_ends(main, m, k, inlet_heads, loads, passed_on):
    """EPANET's (inlet, outlet) heads and flows of a discrete main, with `passed_on` L/s leaving its end."""
    net = main_network(main)
    demands = np.column_stack([m * np.outer(loads, main.offtakes), passed_on])
    state = steady(
        net, demands, np.array(inlet_heads)[:, None], k=dict.fromkeys(net.junctions[:-1], k), beta=main.beta
    )
    return np.column_stack([state.head[:, -1], state.flow[:, 0]]), np.column_stack(
        [state.head[:, -2], state.flow[:, -1]]
    )


def data_files():
    """The readings in pmleak/data that the classical examples and models use, by name."""
    rng, files = np.random.default_rng(1), {}
    main = DiscreteMain(resistance=5e-7, lengths=(400, 500, 300), offtakes=(20, 35))
    loads = np.array([1.0, 0.3, 0.5, 0.8, 1.2, 1.4])
    ends = np.hstack(main_ends(main, 1.2, 0.2, np.full(6, 60.0), loads, 62.46 * loads))
    columns = ["inlet_head", "inlet_flow", "outlet_head", "outlet_flow"]
    files["main-ends"] = pd.DataFrame(
        ends + rng.normal(0, [0.05, 1, 0.05, 1], ends.shape), columns=columns
    ).assign(load=loads)

    net = network("hillside")
    sensors = ["flow:Supply", "flow:Inlet", "flow:Outlet", "pressure:H2", "pressure:SR1", "pressure:SR2"]
    state = day(net, 3600, required=20, leakage=PAPER_LEAKAGE)
    readings = table(net, state, sensors, {"flow": 0.5, "pressure": 0.05}, rng)
    files["hillside-day"] = readings.rename(columns=lambda name: name.replace("pressure:SR", "level:SR"))

    net = network("tevyashev")
    noise = {"pressure": 0.01, "flow": 2.0}
    files["tevyashev-loads"] = table(
        net, varied_loads(net, 72, rng, spread=0.03), STATION_SENSORS, noise, rng
    )
    halves = [
        table(net, state, STATION_SENSORS[2:], noise, rng) for state in stepped(net, 30, HOLES, step=5.0)
    ]
    files["tevyashev-step"] = pd.concat(halves, ignore_index=True).assign(hour=np.arange(60) / 10)

    net, noise = network("poulakis"), {"pressure": 0.02, "flow": 1.0}
    files["poulakis-one-leak"] = table(net, with_outflows(net, {"16": 12.0}), GRID_SENSORS, noise, rng)
    files["poulakis-two-leaks"] = table(
        net, with_outflows(net, {"6": 20.0, "27": 15.0}), GRID_SENSORS, noise, rng
    )

    net = network("anytown")
    state = run_epanet(net, 3600 * np.arange(5), k=np.full(16, 0.05), beta=1.1, m=1.1)
    sensors = ["flow:78", "flow:80", "flow:82", "pressure:90", "pressure:170"]
    files["background-leakage"] = table(net, state, sensors, {"pressure": 0.05, "flow": 1.0}, rng)
    return {name: frame.round(3) for name, frame in files.items()}


if __name__ == "__main__":
    for name, frame in data_files().items():
        frame.to_csv(DATA / f"{name}.csv", index=False)
