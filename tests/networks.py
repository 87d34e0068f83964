"""Small networks written for the tests."""

import numpy as np

from pmleak.io.network_reader import parse_network


def inp_text(**sections):
    """An input file from section names and their lines, with `;` between lines."""
    return "".join(f"[{name.upper()}]\n" + text.replace(";", "\n") + "\n" for name, text in sections.items())


def town(link="", *, options="", pipe="x b c 200 200 110", **sections):
    """Two loops between a reservoir and a tank, joined by the link x, which `link` may replace.

    `link` is a section name and a line, such as "valves x b c 200 PRV 30".
    """
    section, _, line = link.partition(" ")
    parts = {
        "junctions": "a 10 4 day;b 12 6 day;e 8 3;c 5 5 day;d 8 7 day;f 6 2",
        "reservoirs": "R 70",
        "tanks": "T 30 4 1 8 25 0",
        "pipes": "p1 R a 500 300 120 2;p2 a b 400 200 100;p3 a e 300 150 110;p4 e b 350 150 90;"
        "p5 c d 300 150 120;p6 d f 250 100 100;p7 c f 400 150 130;p8 d T 900 150 100",
        "patterns": "day 0.3 1 1.8",
        "times": "Duration 2",
        "options": f"Units LPS;{options}",
    }
    parts["pipes"] += "" if link else f";{pipe}"
    if link:
        parts[section] = f"{parts.get(section, '')};{line}"
    return parse_network(inp_text(**parts | sections))


def random_network(seed, *, units="LPS", shuffle=None, flip=False, headloss="H-W"):
    """A looped network with two reservoirs, check valves and a PRV that feeds a lower zone.

    The same seed gives the same network in other `units`, in another order, or with plain pipes reversed.
    """
    rng, size = np.random.default_rng(seed), 24
    flow = {"LPS": 1.0, "CMH": 3.6, "GPM": 60 / 3.785411784}[units]
    length, diameter, pressure = (1 / 0.3048, 1 / 25.4, 0.4333 / 0.3048) if units == "GPM" else (1, 1, 1)
    junctions = [f"j{i} {rng.uniform(0, 15) * length} {rng.uniform(0, 3) * flow} day" for i in range(size)]
    ends = [(f"j{rng.integers(16 * (i > 16), i)}", f"j{i}", "") for i in range(1, size) if i != 16]
    ends += [("R1", "j0", ""), ("R2", "j9", "CV")]
    for low, high, count in (0, 16, 7), (16, size, 3):
        pairs = (rng.choice(range(low, high), 2, replace=False) for _ in range(count))
        ends += [(f"j{a}", f"j{b}", "CV" if rng.random() < 0.3 else "") for a, b in pairs]
    pipes = []
    for i, (a, b, status) in enumerate(ends):
        a, b = (b, a) if flip and not status else (a, b)
        roughness = {"H-W": 100, "D-W": 0.3 * length, "C-M": 0.011}[headloss] * rng.uniform(0.8, 1.3)
        geometry = rng.uniform(20, 600) * length, rng.choice([150, 200, 300]) * diameter
        pipes.append(f"p{i} {a} {b} {geometry[0]} {geometry[1]} {roughness} {rng.choice([0, 3])} {status}")
    valve = f"v j5 j16 {150 * diameter} PRV {rng.uniform(30, 70) * pressure} 1"
    reservoirs = f"R1 {80 * length};R2 {rng.uniform(70, 82) * length}"
    if shuffle is not None:
        junctions, pipes = (
            list(np.random.default_rng(shuffle).permutation(rows)) for rows in (junctions, pipes)
        )
    text = inp_text(
        junctions=";".join(junctions),
        reservoirs=reservoirs,
        pipes=";".join(pipes),
        valves=valve,
        patterns="day 0.1 1 2",
        times="Duration 2",
        options=f"Units {units};Headloss {headloss}",
    )
    return parse_network(text)


_CURVES = (
    "one 20 25;three 0 40;three 20 30;three 45 5;many 0 40;many 10 38;many 25 30;many 50 10;many 90 0;"
    "loss 0 0;loss 10 8;loss 40 60;open 20 5;open 60 40"
)
_ROUGH = "p1 R a 500 300 {0} 2;p2 a b 400 200 {0};p3 a e 300 150 {0};p4 e b 350 150 {0};p5 c d 300 150 {0};"
_ROUGH += "p6 d f 250 100 {0};p7 c f 400 150 {0};p8 d T 900 150 {0};x b c 200 200 {0}"
_LOW = {"reservoirs": "R 35", "curves": _CURVES}

# Every element in every state, as the arguments of `town`.
ELEMENTS = {
    "hazen-williams": {},
    "darcy-weisbach": {"options": "Headloss D-W", "pipes": _ROUGH.format(0.3)},
    "laminar and transitional": {"options": "Headloss D-W;Viscosity 60", "pipes": _ROUGH.format(0.3)},
    "chezy-manning": {"options": "Headloss C-M", "pipes": _ROUGH.format(0.012)},
    "open check valve": {"pipe": "x b c 200 200 110 0 CV"},
    "closed check valve": {"pipe": "x c b 200 200 110 0 CV"},
    "closed pipe": {"pipe": "x b c 200 200 110 0 Closed"},
    "one-point pump": {"link": "pumps x b c HEAD one", **_LOW},
    "three-point pump": {"link": "pumps x b c HEAD three", **_LOW},
    "multi-point pump": {"link": "pumps x b c HEAD many", **_LOW},
    "slowed pump": {"link": "pumps x b c HEAD three SPEED 0.8", **_LOW},
    "slowed multi-point pump": {"link": "pumps x b c HEAD many SPEED 0.8", **_LOW},
    "pump with a speed pattern": {
        "link": "pumps x b c HEAD one PATTERN s",
        "patterns": "day 0.3 1 1.8;s 1.1 0 0.9",
        **_LOW,
    },
    "constant-power pump": {"link": "pumps x b c POWER 4", **_LOW},
    "slowed constant-power pump": {"link": "pumps x b c POWER 4 SPEED 0.9", **_LOW},
    "active PRV": {"link": "valves x b c 200 PRV 35 2"},
    "open PRV": {"link": "valves x b c 200 PRV 80 2"},
    "closed PRV": {"link": "valves x b c 200 PRV 10 2"},
    "PRV held open": {"link": "valves x b c 200 PRV 10 2", "status": "x Open"},
    "PRV held shut": {"link": "valves x b c 200 PRV 35 2", "status": "x Closed"},
    "active PSV": {"link": "valves x b c 200 PSV 55 2"},
    "open PSV": {"link": "valves x b c 200 PSV 20 2"},
    "closed PSV": {"link": "valves x b c 200 PSV 70 2"},
    "PRV below a PSV": {"link": "valves x b e 200 PSV 57.2 2;y e c 200 PRV 35 1"},
    "two PRVs side by side": {"link": "valves x b c 200 PRV 35 2;y e f 100 PRV 33.5 1"},
    "PBV": {"link": "valves x b c 200 PBV 20 2"},
    "PBV beyond its setting": {"link": "valves x b c 100 PBV 0.5 30"},
    "active FCV": {"link": "valves x b c 200 FCV 15 2"},
    "TCV": {"link": "valves x b c 200 TCV 300 2"},
    "GPV": {"link": "valves x b c 200 GPV loss", "curves": _CURVES},
    "reversed GPV": {"link": "valves x c b 200 GPV loss", "curves": _CURVES},
    "PCV": {"link": "valves x b c 200 PCV 15 4"},
    "PCV with a curve": {"link": "valves x b c 200 PCV 35 4 open", "curves": _CURVES},
    "full tank": {"tanks": "T 30 8 1 8 25 0"},
    "overflowing tank": {"tanks": "T 30 8 1 8 25 0 * YES"},
    "empty tank": {"tanks": "T 80 1 1 8 25 0"},
    "tank with a volume curve": {"tanks": "T 30 4 1 8 25 0 v", "curves": "v 0 0;v 4.2 900;v 9 4000"},
    "emitters": {"emitters": "b 0.3;f 0.2", "options": "Emitter Exponent 0.8"},
    "pipe leakage": {"leakage": "p1 20 0.5;p2 30 0;p6 0 2;p8 10 1"},
    "pressure-driven demand": {"options": "Demand Model PDA;Minimum Pressure 5;Required Pressure 60"},
}
# EPANET's answer here breaks continuity at b, because it lags each valve's flow behind the other's.
CHAINED_VALVES = {"link": "valves x b c 200 PRV 32 2;y b f 100 PSV 54 1"}
TIMES = [0, 3600, 7200]
