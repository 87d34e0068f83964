"""Heads against tightly converged EPANET on every public network at hand, with and without leaks.

Each network is compared at time zero and at up to four later steps. With leaks, EPANET's tanks and controls take
another course, so pmleak gets that run's tank levels and link orders as conditions.
"""

import warnings
from collections import Counter

import numpy as np

import pmleak
from pmleak.io.epanet import Time, epyt_folder
from pmleak.network.graph import cut_off
from tests.oracle import SHARED, run_epanet

# What pmleak says where EPANET gives each warning code.
DIAGNOSES = {3: "disconnected", 4: "Pumps", 5: "deliver", 6: "Negative pressure"}


def reference(net, **leaks):
    """EPANET at five steps spread over the first day."""
    span = min(max(net.clock.duration, 4 * net.clock.hydraulic_step), 86400)
    run = run_epanet(net, None, edit=lambda project: project.set_time(Time.DURATION, span), **leaks)
    regular = np.flatnonzero(run.time % net.clock.hydraulic_step == 0)
    return run, regular[np.unique(np.linspace(0, len(regular) - 1, 5).astype(int))]


def conditions_of(net, run, row):
    kind, setting = np.array(net.link_kind), run.setting[row]
    regulates = np.isin(kind, ["prv", "psv"]) & (setting != 0)
    shut = (run.state[row] == 2) & ~regulates & (kind != "cv")
    scale = np.select([regulates, kind == "fcv", kind == "pump"], [net.units.pressure, net.units.flow, 1], 0)
    return pmleak.Conditions(
        source_head=dict(zip(net.sources, run.head[row, len(net.junctions) :], strict=True)),
        closed=dict(zip(net.links, shut, strict=True)),
        setting={link: value for link, value in zip(net.links, setting * scale, strict=True) if value},
    )


def judge(net, run, row, **arguments):
    """The verdict on one snapshot, and the largest difference in head."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            head, said = pmleak.simulate(net, run.time[row], **arguments)["head"].values[0], ""
        except pmleak.SolveError as error:
            head, said = np.nan, str(error)
    said += " ".join(str(warning.message) for warning in caught)
    gap, code = abs(head - run.head[row]), int(run.warning[row])
    if code in (1, 2):
        return "EPANET does not converge", gap.max()
    if code:
        # EPANET shows a cut-off demand only as a huge negative pressure.
        is_same = DIAGNOSES[code] in said or (np.isnan(gap).all() and run.head[row].min() < -1e3)
        return "same diagnosis" if is_same else f"OTHER DIAGNOSIS ({code}: {said[:60]})", gap.max()
    is_within = gap <= 0.005 + 1e-4 * np.ptp(run.head[row])
    if is_within.all():
        return "agrees", gap.max()
    is_stalled = np.isin(net.links, list(net.power)) & (abs(run.flow[row]) < 1e-3)
    if is_within[: len(net.junctions)][~cut_off(net, (run.state[row] > 2) & ~is_stalled)].all():
        return "agrees but for isolated junctions", gap.max()
    return f"DIFFERS {said[:60]}", gap.max()


def survey(net):
    """Verdicts on a network's snapshots."""
    plain, rows = reference(net)
    verdicts = [judge(net, plain, row) for row in rows]
    count, beta = len(net.junctions), net.emitter_exponent
    wet = np.flatnonzero(plain.pressure[:, :count].min(axis=0) > 5)
    chosen = np.random.default_rng(0).permutation(wet)[:5]
    flow = 0.01 * max(abs(plain.demand[0]).sum(), 1.0)
    leaks = {"k": {net.junctions[i]: flow / plain.pressure[0, i] ** beta for i in chosen}, "beta": beta}
    leaky, rows = reference(net, **leaks)
    return verdicts + [
        judge(net, leaky, row, conditions=conditions_of(net, leaky, row), **leaks) for row in rows
    ]


def main():
    paths = sorted((epyt_folder() / "networks").rglob("*.inp")) + sorted((SHARED / "networks").glob("*.inp"))
    networks, snapshots = Counter(), Counter()
    for path in paths:
        try:
            verdicts = survey(pmleak.read_network(path))
        except pmleak.PmleakError as error:
            networks["EPANET refuses or cannot solve it"] += 1
            print(f"{path.stem}: {str(error).splitlines()[-1].strip()}")
            continue
        kinds = Counter(verdict for verdict, _ in verdicts)
        snapshots += kinds
        networks[" + ".join(sorted(kinds))] += 1
        if set(kinds) != {"agrees"}:
            print(f"{path.stem}: {dict(kinds)}, up to {max(gap for _, gap in verdicts):.2g} m", flush=True)
    print(
        f"\n{len(paths)} networks", *(f"{count:4} {kind}" for kind, count in networks.most_common()), sep="\n"
    )
    print("\nSnapshots", *(f"{count:4} {kind}" for kind, count in snapshots.most_common()), sep="\n")


if __name__ == "__main__":
    main()
