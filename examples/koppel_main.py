"""Is the water that a main loses being used without a meter, or leaking? (Koppel, Ainola and Puust 2007)"""

import warnings
from importlib.resources import files

import pandas as pd

import pmleak
from pmleak.classical import DiscreteMain, split_main

main = DiscreteMain(resistance=5e-7, lengths=[400, 500, 300], offtakes=[20, 35])
ends = pd.read_csv(files("pmleak") / "data/main-ends.csv")  # Simulated with m = 1.2 and k = 0.2
warnings.simplefilter("ignore", pmleak.PmleakWarning)  # Each result prints its own doubts.

for title, rows in ("One loading condition", ends[:1]), ("Six, from night to peak", ends):
    split = split_main(
        main,
        inlet=rows[["inlet_head", "inlet_flow"]],
        outlet=rows[["outlet_head", "outlet_flow"]],
        load=rows["load"],
        noise={"head": 0.05, "flow": 1.0},
    )
    print(f"{title}\n{split}\n")
