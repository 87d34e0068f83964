import ctypes
from difflib import ndiff

import numpy as np
import pytest

import pmleak
from pmleak import PmleakError
from pmleak.io.epanet import Node, library
from pmleak.io.inp_writer import NotExpressible, encode_inp, fitted_inp
from pmleak.io.network_reader import parse_network
from tests.oracle import epyt_network, run_epanet

SMALL = """[EMITTERS]
[JUNCTIONS]
A 10 5 ;first
Mill 12 3
Jõe 8 2
Hill {hill} 0
[RESERVOIRS]
R 70
[PIPES]
1 R A 1000 200 120
2 A Mill 800 150 120
3 A Jõe 500 150 120
4 A Hill 500 150 120
[DEMANDS]
Jõe 4
Jõe 1.5
[OPTIONS]
Units LPS
Demand Multiplier 1.25
{extra}
[END]
[OPTIONS]
Units GPM
"""


def small(extra="", hill=20):
    return parse_network(SMALL.format(extra=extra, hill=hill))


def heads_from_file(text, net, folder):
    """The first heads from plain EPANET, under the saved file's own options."""
    (path := folder / "fitted.inp").write_bytes(encode_inp(text))
    epanet, handle, heads = library(), ctypes.c_void_p(), np.zeros(len(net.nodes))
    epanet.EN_createproject(ctypes.byref(handle))
    assert epanet.EN_open(handle, bytes(path), bytes(folder / "fitted.rpt"), b"") == 0
    epanet.EN_openH(handle)
    epanet.EN_initH(handle, 0)
    assert epanet.EN_runH(handle, ctypes.byref(ctypes.c_long())) in (0, 6)  # 6 is for negative pressure.
    epanet.EN_getnodevalues(handle, Node.HEAD, ctypes.c_void_p(heads.ctypes.data))
    epanet.EN_closeH(handle)
    epanet.EN_close(handle)
    epanet.EN_deleteproject(handle)
    return heads * net.units.length


@pytest.mark.parametrize("name", ["Net3", "Hanoi", "Balerma", "KL"])
@pytest.mark.parametrize("beta", [0.5, 1.18])
def test_epanet_runs_the_file_to_the_same_heads(name, beta, tmp_path):
    net = pmleak.read_network(epyt_network(name))
    k = np.random.default_rng(0).lognormal(0, 5, len(net.junctions))
    k *= 0.1 * net.demand([0]).sum() / k.sum() / 40**beta
    heads = heads_from_file(fitted_inp(net, k=k, beta=beta, m=1.05), net, tmp_path)
    np.testing.assert_allclose(heads, run_epanet(net, k=k, beta=beta, m=1.05).head[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("units", ["", "Units GPM\nSpecific Gravity 1.1", "Units CMH\nPressure KPA"])
def test_epanet_gives_each_leak_its_fitted_flow(units):
    k = {"Mill": 1 / 30, "Jõe": 1e-2 / 7}
    net = parse_network(fitted_inp(small(units), k=k, beta=1.1))
    state, nodes = run_epanet(net), net.index("junction", k)
    expected = np.array(list(k.values())) * state.pressure[0, nodes] ** 1.1
    np.testing.assert_allclose(state.leak[0, nodes], expected, rtol=1e-4)
    np.testing.assert_allclose(net.emitter[nodes], list(k.values()), rtol=1e-12)


@pytest.mark.parametrize("m", [1 / 0.9, [1.1, 0.7, 1 / 3, 2], 0])
def test_m_multiplies_every_demand_category(m):
    net = small()
    np.testing.assert_allclose(
        parse_network(fitted_inp(net, m=m)).demand([0]), net.demand([0]) * m, rtol=1e-12
    )


def test_leaks_add_to_the_files_emitters():
    net = small("[EMITTERS]\nA 0.2\nJõe 0.3")
    np.testing.assert_allclose(parse_network(fitted_inp(net, k={"A": 0.05})).emitter, [0.25, 0, 0.3, 0, 0])


def test_the_rest_of_the_file_is_kept(anytown):
    assert fitted_inp(anytown) == anytown.inp
    text = fitted_inp(anytown, k={"150": 2.0}, beta=0.9, m=1.1)
    removed = [line[2:] for line in ndiff(anytown.inp.split("\n"), text.split("\n")) if line.startswith("- ")]
    assert removed == ["Emitter Exponent 1.1"]
    assert ";Emitter Exponent 1.1" in text
    assert "Backflow" not in text


def test_a_leak_above_the_grade_line_draws_no_water_in():
    state = run_epanet(parse_network(fitted_inp(small(hill=90), k={"Hill": 1.0})))
    assert state.pressure[0, 3] < 0
    assert state.leak[0, 3] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("net", "law", "message"),
    [
        (small("[EMITTERS]\nA 0.2"), {"k": 0.1, "beta": 1.1}, "own emitters have the exponent 0.5"),
        (small(), {"k": 0.1, "beta": [0.5, 0.5, 1, 1]}, "exponents from 0.5 to 1"),
        (small(), {"k": 0.1, "pipe_leaks": True}, "each pipe's mean pressure"),
        (small().district(["3"], "Jõe"), {"k": 0.1}, "one district"),
        (small("[EMITTERS]\nHill 0.2", hill=90), {"k": 0.1}, r"own emitters \(Hill\).*one rule for both"),
    ],
)
def test_laws_that_epanet_cannot_express(net, law, message):
    with pytest.raises(NotExpressible, match=message):
        fitted_inp(net, **law)


@pytest.mark.parametrize("law", [{"k": {"Z": 1}}, {"k": [1, 2]}, {"k": -1}, {"m": np.nan}, {"beta": 0}])
def test_bad_values_are_named(law):
    with pytest.raises(PmleakError, match=f"^{next(iter(law))}"):
        fitted_inp(small(), **law)
