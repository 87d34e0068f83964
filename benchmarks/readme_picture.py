"""The README's picture: `locate` on the first simulated L-Town day, with the true leak ringed.

Copy benchmarks/out/locate.png to docs/images/.
"""

from io import BytesIO

from PIL import Image

import pmleak
from benchmarks.leak_days import OUT, Truth, day
from pmleak.report.figures import legend, render


def main():
    obs, leaks = day(Truth(), seed=0)
    net, found = obs.network, pmleak.locate(obs.network, obs, random_seed=0)
    print(f"True leak: {leaks.iloc[0]:.1f} L/s at {leaks.index[0]}. {found.finding}")
    miss = net.distances(leaks.index[0]).iloc[0][found.table.index[0]]
    print(f"{miss:.0f} m from the first candidate; in the 90% area: {leaks.index[0] in found.search_area()}.")
    figure = pmleak.plot_location(found)
    x, y = net.coordinates[net.nodes.index(leaks.index[0])]
    ring = figure.axes[-2].scatter(
        x, y, s=620, facecolors="none", edgecolors="#009e73", linewidths=2, zorder=4
    )
    earlier = figure.legends.pop()
    entries = dict(zip((text.get_text() for text in earlier.texts), earlier.legend_handles, strict=True))
    entries["true leak"] = figure.axes[0].scatter(
        [], [], s=90, facecolors="none", edgecolors=ring.get_edgecolor()
    )
    legend(figure, entries, columns=6)
    picture = Image.open(BytesIO(render(figure, "png"))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(OUT / "locate.png", optimize=True)


if __name__ == "__main__":
    main()
