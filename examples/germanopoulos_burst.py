"""A trunk main bursts at 07:00 and is shut at 08:00. When does the reservoir run dry? (Germanopoulos 1985)"""

from importlib.resources import files

from matplotlib.figure import Figure

import pmleak

net = pmleak.read_network(files("pmleak") / "data/hillside.inp")
days = pmleak.classical.burst_day(net, "B", diameter=0.1, close=["TM1c", "TM1d"], required=20)

figure = Figure(figsize=(9, 3.5), layout="constrained")
level, supplied = figure.subplots(1, 2)
hours = days["time"] / 3600
for model in days["model"].values:
    day = days.sel(model=model)
    hour, minute = divmod(round(day["empty_at"].sel(tank="SR1").item() / 60), 60)
    print(f"{model}: SR1 runs dry at {hour}:{minute:02}")
    level.plot(hours, day["pressure"].sel(node="SR1"), label=model)
    supplied.step(hours, day["demand"].sel(junction=["H1", "H2", "H3"]).sum("junction"), where="post")
for axes, label in (level, "Level in SR1 (m)"), (supplied, "Delivered on the high ground (L/s)"):
    axes.axvspan(7, 8, color="0.9", label="burst")
    axes.set(xlabel="Hour", ylabel=label, xticks=range(0, 25, 4))
level.legend()
figure.savefig("burst-day.png")
print("Wrote burst-day.png")
