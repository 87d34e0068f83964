"""Time and peak memory of `locate` on one and on ten L-Town days of five-minute readings.

    python -m benchmarks.locating_speed

Each run has a process of its own. The time includes EPANET's run of the file's controls, and is set beside
the time that EPANET takes for that run alone.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import pmleak
from benchmarks.leak_days import Truth, day
from pmleak.io.schedule import step_times


def measure(days: int) -> dict[str, float]:
    obs, leaks = day(Truth(days=days), seed=0)
    pmleak.simulate(obs.network)  # Load the compiled kernel.
    start = time.perf_counter()
    found = pmleak.locate(obs.network, obs, random_seed=0, progress=True)
    middle = time.perf_counter()
    step_times(obs.network, obs.times[-1])
    return {
        "seconds": middle - start,
        "seconds, EPANET alone": time.perf_counter() - middle,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "miss, m": obs.network.distances(leaks.index).iloc[0][found.table.index[0]],
        "90% area": len(found.search_area(0.9)),
    }


def main() -> None:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(measure, [1, 10]), pd.Index([1, 10], name="days"))
    print(table.round(2).to_string())
    print(f"Ten days take {table['seconds'][10] / table['seconds'][1]:.1f} times as long as one.")


if __name__ == "__main__":
    main()
