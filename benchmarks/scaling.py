"""Time and memory of the compiled value and gradient, as snapshots and junctions multiply.

Each case runs in a process of its own. Memory is that process's peak, with Python and its libraries included.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pmleak
from benchmarks.kernel_speed import random_leaks, value_and_gradient
from tests.oracle import epyt_network

CASES = [("KL", 24), ("KL", 96), ("KL", 240), ("exnet-3", 24), ("ky12", 24), ("BWSN_Network_2", 24)]


def measure(name, snapshots):
    """Junctions, seconds of set-up, seconds for one evaluation, and peak megabytes."""
    start = time.perf_counter()
    net, times = pmleak.read_network(epyt_network(name)), 3600 * np.arange(snapshots)
    leaks = random_leaks(net, times, 15)
    set_up = time.perf_counter() - start
    function, _ = value_and_gradient(net, times)
    seconds = []
    for k in leaks:
        start = time.perf_counter()
        function(k)
        seconds.append(time.perf_counter() - start)
    return (
        len(net.junctions),
        set_up,
        np.median(seconds),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def main():
    print(
        "| Network | Junctions | Snapshots | Set-up, s | Evaluation, ms | Per junction and snapshot | Peak, MB |"
    )
    print("|---|---|---|---|---|---|---|")
    first = None
    for name, snapshots in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            junctions, set_up, seconds, peak = pool.submit(measure, name, snapshots).result()
        unit = seconds / junctions / snapshots
        first = first or unit
        cells = (
            name,
            f"{junctions:,}",
            snapshots,
            f"{set_up:.1f}",
            f"{1e3 * seconds:.1f}",
            f"{unit / first:.2f}",
        )
        print("|", " | ".join(map(str, cells)), f"| {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
