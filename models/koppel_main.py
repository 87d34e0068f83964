"""Unregistered consumption or leakage? The joint posterior of m and k, from the two ends of a main.

After Koppel, Ainola and Puust (2007). EPANET simulated the readings at six loads, with m = 1.2 and k = 0.2.
Run this file to draw the posterior in m-and-k.png.
"""

from importlib.resources import files

import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pmleak

RESISTANCE = 5e-7  # Head loss per m of pipe, at 1 L/s
LENGTHS = (400, 500, 300)  # m
OFFTAKES = (20, 35)  # Registered demand at a load of 1, in L/s
HEAD_NOISE, FLOW_NOISE = 0.05, 1.0


def build(conditions: int = 6) -> pm.Model:
    """The model for the first few loading conditions. With one, m and k lie along a ridge."""
    ends = pd.read_csv(files("pmleak") / "data/main-ends.csv")[:conditions]
    with pm.Model(coords={"condition": ends.index}) as model:
        m = pm.LogNormal("m", 0, 0.3)
        k = pm.HalfNormal("k", 0.5)

        # The inlet is known only as well as its sensors read it.
        head = pm.Normal("inlet_head", ends["inlet_head"], HEAD_NOISE, dims="condition")
        flow = pm.Normal("inlet_flow", ends["inlet_flow"], FLOW_NOISE, dims="condition")
        leakage = 0
        for length, offtake in zip(LENGTHS, OFFTAKES, strict=False):
            head = head - RESISTANCE * length * flow * abs(flow)
            flow = flow - m * offtake * ends["load"].to_numpy() - k * head
            leakage = leakage + k * head
        head = head - RESISTANCE * LENGTHS[-1] * flow * abs(flow)

        pm.Deterministic("leakage", leakage.mean())
        pm.Normal("outlet_head", head, HEAD_NOISE, observed=ends["outlet_head"], dims="condition")
        pm.Normal("outlet_flow", flow, FLOW_NOISE, observed=ends["outlet_flow"], dims="condition")
    return model


if __name__ == "__main__":
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    for conditions, label in (1, "One load"), (6, "Six loads"):
        draws = pmleak.sample(build(conditions), target_accept=0.99, random_seed=1).posterior
        axes.scatter(draws["m"], draws["k"], s=3, alpha=0.3, label=label)
    axes.plot(1.2, 0.2, "k+", markersize=12, label="Truth")
    axes.set(xlabel="m: true over registered consumption", ylabel="k: leakage (L/s per m of head)")
    axes.legend()
    figure.savefig("m-and-k.png")
