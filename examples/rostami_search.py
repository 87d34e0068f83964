"""Which two junctions leak, and how much, from one set of readings? (Rostami and Darvishi)"""

from importlib.resources import files

import pmleak

data = files("pmleak") / "data"
net = pmleak.read_network(data / "poulakis.inp")
obs = pmleak.read_observations(data / "poulakis-two-leaks.csv", net)  # 20 L/s at junction 6, and 15 at 27

found = pmleak.classical.harmony_search(net, obs, 2, noise={"pressure": 0.02, "flow": 1.0}, random_seed=1)
print(found, found.ranking.head(), sep="\n\n")
