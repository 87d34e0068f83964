"""What pressure-dependent demand and pipe leakage add to the time of a solve.

    python -m benchmarks.pressure_terms

Every solve starts from the file's own solution, so all three models have 10% more demand than the file.
"""

from timeit import repeat

import numpy as np

import pmleak
from pmleak.classical.burst import PAPER_LEAKAGE
from pmleak.hydraulics.system import System
from tests.oracle import DATA, epyt_network

LAW = pmleak.ExponentialDemand(20)
MODELS = {
    "fixed": {},
    "pressure-dependent": {"demand_law": LAW},
    "leaking": {"demand_law": LAW, "leaks": pmleak.PipeLeak(PAPER_LEAKAGE)},
}

if __name__ == "__main__":
    for path in DATA / "hillside.inp", epyt_network("KL"):
        system = System(pmleak.read_network(path), np.arange(288) * 300)
        seconds = {
            name: min(repeat(lambda s=system, o=options: s.solve(m=1.1, **o), number=1, repeat=20))
            for name, options in MODELS.items()
        }
        print(path.stem, {name: f"{time / seconds['fixed']:.2f} times" for name, time in seconds.items()})
