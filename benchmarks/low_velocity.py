"""A hydrant test in a quiet district, after the third case study of Puust (2007), whose data is not public.

    python -m benchmarks.low_velocity

The district has 43 junctions and draws 1.7 L/s at night, at 0.05 m/s in its inlet. Two loggers with a
resolution of 0.5 m record for 26 minutes while 2 L/s leaks. EPANET simulates the readings, with the leak at
each of eight junctions.
"""

from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import pmleak
from pmleak.io.epanet import Link
from tests.oracle import run_epanet

LEAK, ROWS, COLUMNS = 2.0, 6, 7
LOGGERS = [("pressure", "b6"), ("pressure", "f3")]


def district() -> pmleak.Network:
    """A main along one side, and seven streets that leave it and are joined in pairs at their far ends."""
    rng = np.random.default_rng(0)
    names = [[f"{'abcdef'[row]}{column + 1}" for row in range(ROWS)] for column in range(COLUMNS)]
    pipes = [("inlet", "works", "gate", 200), ("main1", "gate", "a1", 200)]
    pipes += [(f"main{i + 1}", names[i - 1][0], names[i][0], 150) for i in range(1, COLUMNS)]
    pipes += [(f"{b}-street", a, b, 100) for street in names for a, b in pairwise(street)]
    pipes += [(f"tie{i}", names[i - 1][-1], names[i][-1], 100) for i in range(1, COLUMNS, 2)]
    junctions = ["gate", *np.ravel(names)]
    lines = [
        "[JUNCTIONS]", *(f"{name} {rng.uniform(8, 12):.2f} {1.7 / len(junctions):.6f}" for name in junctions),
        "[RESERVOIRS]", "works 45",
        "[PIPES]", *(f"{name} {a} {b} 80 {diameter} 110" for name, a, b, diameter in pipes),
        "[TIMES]", "Duration 0:25", "Hydraulic Timestep 0:01",
        "[OPTIONS]", "Units LPS", "Emitter Exponent 1.0", "[END]",
    ]  # fmt: skip
    with TemporaryDirectory() as folder:
        path = Path(folder, "district.inp")
        path.write_text("\n".join(lines))
        return pmleak.read_network(path)


def readings(net: pmleak.Network, leak: str, meters: list[str], seed: int) -> pmleak.Observations:
    """What the loggers and these flow meters record, with pipes 10% off and meters 2% off."""
    rng, times = np.random.default_rng(seed), np.arange(26) * 60

    def spoil(project) -> None:
        for link, value in enumerate(net.roughness * rng.uniform(0.9, 1.1, len(net.links)), start=1):
            project.call("setlinkvalue", link, Link.ROUGHNESS, float(value))

    k = LEAK / (45 - net.elevation[net.nodes.index(leak)])
    state = run_epanet(net, times, k={leak: k}, m=rng.uniform(0.9, 1.1), edit=spoil)
    pressure = state.pressure[:, net.index("node", [name for _, name in LOGGERS])]
    flow = state.flow[:, net.index("link", meters)] * rng.normal(1, 0.02, len(meters))
    values = np.c_[np.round(2 * rng.normal(pressure, 0.02)) / 2, rng.normal(flow, 0.05)]
    row, sensor = np.indices(values.shape).reshape(2, -1)
    sensors = (*LOGGERS, *(("flow", name) for name in meters))
    return pmleak.Observations(net, sensors, sensor, times[row].astype(float), values.ravel())


def main() -> None:
    net, meters, results = district(), [], {}
    for _ in range(3):
        rows = []
        for seed, leak in enumerate(net.junctions[3::5]):
            obs = readings(net, leak, meters, seed)
            found = pmleak.locate(net, obs, random_seed=seed, progress=False)
            area = found.search_area(0.9)
            rows.append(
                {
                    "p_leak": found.p_leak,
                    "resolved": found.resolved,
                    "90% area": len(area),
                    "held": leak in area,
                    **found.total_flow.add_prefix("total flow, "),
                }
            )
        results[f"meters: {', '.join(meters) or 'none'}"] = pd.DataFrame(rows).mean()
        check = pmleak.check_sensors(net, obs, flow=LEAK, progress=False)
        print(f"\nWith flow meters on {meters}, and the leak at {leak}:\n{found.finding}\n{check}")
        best = next(name for name in check.additions.index if name.startswith("flow:"))
        meters.append(best.removeprefix("flow:") if meters else "inlet")
    print(f"\nMeans over the {len(rows)} places of the leak:\n{pd.DataFrame(results).round(2)}")


if __name__ == "__main__":
    main()
