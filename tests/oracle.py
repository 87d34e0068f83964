"""Tightly converged EPANET, as the independent reference for tests and benchmarks."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from pmleak.io.epanet import Link, Node, Option, Project, Time, epyt_folder, run_tightly

DATA = Path(__file__).parents[1] / "pmleak" / "data"
SHARED = Path(__file__).parents[2] / "shared"


def epyt_network(name):
    """The path of a benchmark network that EPyT ships, such as "KL", "Net3" or "L-TOWN"."""
    return next((epyt_folder() / "networks").rglob(f"{name}.inp"))


def open_epanet(net, *, k=None, beta=None, m=1.0):
    """A project with leaks `k` (ID to L/s per m^beta) as emitters, and demands multiplied by `m`.

    Its solver is open: go on with `call("initH", 0)`, `solve_step()` and `get("nextH", "l")`.
    """
    project = Project(net.inp)
    project.call("setoption", Option.DEMANDMULT, project.option(Option.DEMANDMULT) * float(m))
    if k is not None:
        beta = net.emitter_exponent if beta is None else float(beta)
        if net.emitter.any():
            assert beta == net.emitter_exponent, "EPANET has one exponent for all emitters"
        else:
            project.call("setoption", Option.EMITEXPON, beta)
            project.call("setoption", Option.EMITBACKFLOW, 0.0)
        set_leaks(project, net, k, beta)
    return project


def set_leaks(project, net, k, beta):
    """Add leaks to the file's emitters. `k` maps IDs to values, or is a vector over the junctions."""
    pairs = zip(net.index("junction", k), k.values(), strict=True) if hasattr(k, "items") else enumerate(k)
    for node, value in pairs:
        coefficient = (value + net.emitter[node]) / net.units.flow * net.units.emitter_pressure**beta
        project.call("setnodevalue", int(node) + 1, Node.EMITTER, float(coefficient))


def read_state(project, net):
    """The current solution in m and L/s."""
    count, units = len(net.junctions), net.units
    head = project.values(Node.HEAD) * units.length
    return {
        "head": head,
        "pressure": head - net.elevation,
        "flow": project.values(Link.FLOW) * units.flow,
        "leak": project.values(Node.EMITTERFLOW)[:count] * units.flow,
        "state": project.values(Link.STATE),
        "setting": project.values(Link.SETTING),
        "demand": project.values(Node.DEMANDFLOW)[:count] * units.flow,
    }


def run_epanet(net, times=(0,), *, edit=None, **options):
    """Run EPANET through time and return its solution at `times`, which must be among its steps.

    `options` are those of `open_epanet`, and `edit(project)` may change the model first. Tanks respond to the
    leaks. The result has the fields of `simulate` as arrays, so `Observations.predict` takes it, and `warning`:
    EPANET's warning code at each time. With `times=None` it holds every step of the file's duration.
    """

    def run(project):
        if edit:
            project.call("closeH")
            edit(project)
            project.call("openH")
        if times is not None:
            project.set_time(Time.DURATION, max(times))
        project.call("initH", 0)
        states = {}
        while True:
            code, now = project.solve_step(), project.get("gettimeparam", "l", Time.HTIME)
            if times is None or now in times:
                states[now] = read_state(project, net) | {"warning": code, "time": float(now)}
            if not project.get("nextH", "l"):
                return states

    states = run_tightly(lambda: open_epanet(net, **options), run)
    rows = list(states.values()) if times is None else [states[int(time)] for time in times]
    return SimpleNamespace(**{field: np.array([row[field] for row in rows]) for field in rows[0]})
