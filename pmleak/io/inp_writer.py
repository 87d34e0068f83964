"""Write fitted leaks and the registration coefficient into a copy of the user's EPANET file."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pmleak.errors import PmleakError, listing, warn
from pmleak.io.epanet import Node, Option, Project, Time, compact_encoding
from pmleak.network.network import Floats, Network

_TIGHTEST = 1e-5  # EPANET takes no smaller accuracy from a file.
_UNBALANCED = 1  # EPANET's warning code
_TOKEN = re.compile(r'"[^"]*"|[^\s;]+')


class NotExpressible(PmleakError):
    """EPANET has no way to state the fitted law. The message says why, in words fit for a report."""


def fitted_inp(
    net: Network,
    *,
    k: ArrayLike | Mapping[str, float] | None = None,
    beta: ArrayLike = 0.5,
    m: ArrayLike = 1.0,
    pipe_leaks: bool = False,
) -> str:
    """The network's file with leaks as emitters and with demands multiplied by `m`.

    Lines that the fit replaces become comments, and the accuracy is tightened. The rest stays as it is.

    Parameters
    ----------
    net : Network
    k : float, array of shape (junction,) or mapping from ID, optional
        In L/s per m^beta. It adds to any emitter that the file has.
    beta, m : float or array of shape (junction,)
    pipe_leaks : bool
        Whether the fitted leaks lie along pipes.

    Raises
    ------
    NotExpressible
    """
    leaks, exponents = _per_junction(net, "k", 0.0 if k is None else k), _per_junction(net, "beta", beta)
    factors = _per_junction(net, "m", m)
    with Project(net.inp) as project:
        if project.ids("node") != net.nodes or project.ids("link") != net.links:
            raise NotExpressible(
                "The fit is of one district, fed at given heads. The EPANET file holds the whole network, "
                "where the same leaks would change those heads."
            )
        multiplier = project.option(Option.DEMANDMULT)
    if pipe_leaks:
        raise NotExpressible(
            "The fitted leaks follow a power of each pipe's mean pressure. EPANET has power laws only at "
            "junctions, and its own pipe leakage follows another law."
        )
    lines = net.inp.split("\n")
    if np.ptp(factors) > 0 or factors[0] == 0:  # EPANET refuses a multiplier of zero.
        _scale_demands(lines, dict(zip(net.junctions, factors, strict=True)))
    elif factors[0] != 1:
        _comment_out(lines, "DEMANDS", r"MULT\S*\s.*")
        _set_option(lines, r"DEMAND\s+(?!MODEL).*", f"Demand Multiplier {_exact(multiplier * factors[0])}")
    if leaks.any():
        _add_emitters(lines, net, leaks, _one_exponent(net, exponents[leaks > 0]))
        _settle_options(lines, net, leaks > 0)
    return "\n".join(lines)


def encode_inp(text: str) -> bytes:
    """The bytes to save."""
    return text.encode(compact_encoding(text))


def _per_junction(net: Network, name: str, given: ArrayLike | Mapping[str, float]) -> Floats:
    values = np.zeros(len(net.junctions))
    try:
        if hasattr(given, "items") and not hasattr(given, "dims"):
            pairs = dict(given.items())
            values[net.index("junction", pairs, name)] = list(pairs.values())
        else:
            values[:] = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise PmleakError(f"{name} must be one number, or one for each of {len(values)} junctions.") from None
    if not np.isfinite(values).all() or (values <= 0 if name == "beta" else values < 0).any():
        raise PmleakError(f"{name} must be finite and {'positive' if name == 'beta' else 'not negative'}.")
    return values


def _exact(number: float) -> str:
    return repr(float(number))


def _one_exponent(net: Network, exponents: Floats) -> float:
    if np.ptp(exponents) > 0:
        raise NotExpressible(
            f"The fitted leaks have exponents from {exponents.min():.3g} to {exponents.max():.3g}, and "
            "EPANET has one exponent for all emitters."
        )
    if net.emitter.any() and not np.isclose(exponents[0], net.emitter_exponent, rtol=1e-12, atol=0):
        raise NotExpressible(
            f"The file's own emitters have the exponent {net.emitter_exponent:g} and the fitted leaks "
            f"{exponents[0]:.6g}, and EPANET has one exponent for all emitters. Fit with beta fixed at "
            f"{net.emitter_exponent:g} to get a file."
        )
    return float(exponents[0])


def _add_emitters(lines: list[str], net: Network, leaks: Floats, beta: float) -> None:
    coefficients = (leaks + net.emitter[: len(leaks)]) / net.units.flow * net.units.emitter_pressure**beta
    leaking = {net.junctions[i]: coefficients[i] for i in np.flatnonzero(leaks)}
    for i, tokens in _entries(lines, "EMITTERS"):
        if tokens[0][0].strip('"') in leaking:
            lines[i] = f";{lines[i]}"
    entries = [f' "{name}"' if " " in name else f" {name}" for name in leaking]
    entries = [f"{name}\t{_exact(value)}" for name, value in zip(entries, leaking.values(), strict=True)]
    _append(lines, "EMITTERS", [";Leaks fitted by pmleak, added to any emitter at the junction", *entries])
    if not np.isclose(beta, net.emitter_exponent, rtol=1e-12, atol=0):
        _set_option(lines, r"EMIT\S*\s.*", f"Emitter Exponent {_exact(beta)}")


def _settle_options(lines: list[str], net: Network, is_leak: NDArray[np.bool_]) -> None:
    """Run the fitted file, and set the options without which EPANET would give other heads."""
    sucking, converges = _trial_run(lines, net)
    # Only EPANET 2.3 knows this option, so it is left out where it changes nothing.
    if net.emitter_backflow and (sucking & is_leak).any():
        _set_option(lines, r"BACK\S*\s.*", "Backflow Allowed NO")
        sucking, converges = _trial_run(lines, net)
        if (own := sucking & (net.emitter[: len(is_leak)] > 0)).any():
            raise NotExpressible(
                "Pressure falls below zero at fitted leaks, which then stop, and at the file's own emitters "
                f"({listing(np.array(net.junctions)[own])}), which draw water in. EPANET has one "
                "rule for both."
            )
    # Small emitters converge slowly, and leave errors of centimetres at the usual accuracy.
    if converges:
        with Project(net.inp) as project:
            trials = int(project.option(Option.TRIALS))  # At least 200, as in the trial run
        _set_option(lines, r"ACCU\S*\s.*", f"Accuracy {_TIGHTEST:f}")
        _set_option(lines, r"TRIAL\S*\s.*", f"Trials {trials}")


def _trial_run(lines: list[str], net: Network) -> tuple[NDArray[np.bool_], bool]:
    """The junctions whose pressure is ever negative, and whether every step reaches the tightest accuracy."""
    sucking, converges, unbalanced = np.zeros(len(net.nodes), dtype=bool), True, False
    with Project("\n".join(lines), "the fitted network") as project:
        project.set_time(Time.DURATION, max(net.clock.duration, net.pattern_span))
        project.call("initH", 0)
        while True:
            unbalanced |= project.solve_step() == _UNBALANCED
            sucking |= project.values(Node.PRESSURE) < 0
            converges &= project.option(Option.ACCURACY) <= _TIGHTEST
            if not project.get("nextH", "l"):
                break
    if unbalanced:
        warn("EPANET does not always converge on the fitted file, so its heads may differ from the fit's.")
    return sucking[: len(net.junctions)], converges and not unbalanced


def _scale_demands(lines: list[str], factors: Mapping[str, float]) -> None:
    for section, column in ("JUNCTIONS", 2), ("DEMANDS", 1):
        for i, tokens in _entries(lines, section):
            factor = factors.get(tokens[0][0].strip('"'), 1.0)
            if factor != 1 and len(tokens) > column and (demand := float(tokens[column][0].strip('"'))):
                start, end = tokens[column].span()
                lines[i] = lines[i][:start] + _exact(demand * factor) + lines[i][end:]


def _sections(lines: list[str]) -> list[str]:
    """The section that each line is in. EPANET reads nothing after [END]."""
    names, name = [], ""
    for line in lines:
        if name != "END" and (header := re.match(r"\s*\[(\w+)", line)):
            name = header[1].upper()
        names.append(name)
    return names


def _entries(lines: list[str], section: str) -> Iterator[tuple[int, list[re.Match[str]]]]:
    """The position and tokens of each line of data in a section."""
    for i, name in enumerate(_sections(lines)):
        tokens = list(_TOKEN.finditer(lines[i].partition(";")[0])) if name[:4] == section[:4] else []
        if tokens and not tokens[0][0].startswith("["):
            yield i, tokens


def _comment_out(lines: list[str], section: str, pattern: str) -> None:
    for i, _ in _entries(lines, section):
        if re.fullmatch(pattern, lines[i].strip(), re.IGNORECASE):
            lines[i] = f";{lines[i]}"


def _set_option(lines: list[str], old: str, new: str) -> None:
    _comment_out(lines, "OPTIONS", old)
    _append(lines, "OPTIONS", [f" {new}\t;Set by pmleak"])


def _append(lines: list[str], section: str, new: list[str]) -> None:
    """Add lines at the end of a section, or as a new last section."""
    names = _sections(lines)
    own = [i for i, name in enumerate(names) if name[:4] == section[:4] and lines[i].strip()]
    # An emitter must follow its junction.
    if own and not (section == "EMITTERS" and "JUNCTIONS" in names[own[-1] :]):
        lines[own[-1] + 1 : own[-1] + 1] = new
    else:
        end = names.index("END") if "END" in names else len(lines)
        lines[end:end] = [f"[{section}]", *new, ""]
