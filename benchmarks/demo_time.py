"""Seconds that `pmleak demo` takes with nothing compiled, and again afterwards, beside importing PyMC."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

OUT = Path(__file__).parent / "out"


def seconds(*arguments, environment):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main():
    OUT.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=OUT) as name:
        folder = Path(name)
        caches = {
            "NUMBA_CACHE_DIR": f"{folder / 'numba'}",
            "PYTENSOR_FLAGS": f"base_compiledir={folder / 'graphs'}",
        }
        runs = {
            "demo, first run": ["-m", "pmleak", "demo", "--out", folder / "first"],
            "demo, compiled": ["-m", "pmleak", "demo", "--out", folder / "second"],
            "import pymc": ["-c", "import pymc"],
            "--help": ["-m", "pmleak", "--help"],
        }
        times = {
            label: seconds(*arguments, environment=os.environ | caches) for label, arguments in runs.items()
        }
        same = len({(folder / run / "summary.csv").read_bytes() for run in ("first", "second")}) == 1
    for label, taken in times.items():
        print(f"{label:16} {taken:6.1f} s {taken / times['import pymc']:6.1f} x importing PyMC")
    print(f"The two runs gave {'the same' if same else 'DIFFERENT'} results.")


if __name__ == "__main__":
    main()
