"""`locate` with its defaults on one-day windows of the BattLeDIM 2018 data, beside the correlation method.

    python -m benchmarks.locating_battledim FOLDER

FOLDER holds ltown-ab.inp and a leak-PIPE.csv of pressures for each window. The data is by Vrachimis et al.
(KIOS Research), as republished by Irofti, Romero-Ben, Stoican and Puig at github.com/pirofti/FGLL.
"""

import argparse
from pathlib import Path

import pandas as pd

import pmleak
from benchmarks.correlation import correlate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    net, rows = pmleak.read_network(folder / "ltown-ab.inp"), {}
    for path in sorted(folder.glob("leak-*.csv")):
        pipe, obs = (
            path.stem.removeprefix("leak-"),
            pmleak.read_observations(path, net, start="2018-01-01 00:00"),
        )
        found, metres = pmleak.locate(net, obs, random_seed=0), net.distances(pipe, links=True).iloc[0]
        area = found.search_area(0.9)
        print(f"{pipe}: {found}\n")
        rows[pipe] = {
            "p_leak": found.p_leak,
            "miss": metres[found.table.index[0]],
            "miss, correlation": metres[correlate(net, obs, 5.0).idxmax()],
            "90% area": len(area),
            "nearest in area": metres[area].min(),
            "half the pipe": metres.min(),
        }
    table = pd.DataFrame(rows).T
    print(pd.concat([table, table.median().to_frame("median").T]).round(2).to_string())


if __name__ == "__main__":
    main()
