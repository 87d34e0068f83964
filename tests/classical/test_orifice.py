import numpy as np
import pytest

import pmleak
from pmleak.classical import hole_diameter, iterate_leaks, orifice_flow
from tests.classical.cases import HOLES, as_emitters, network, required_pressure
from tests.oracle import run_epanet

# Tables 3 and 4 of Tevyashev et al., in m and L/s
PRESSURES = [60.103, 64.743, 69.5, 59.563, 64.649]
FLOWS = [10.777195, 4.026768, 11.58911, 2.68217, 4.72243]


def test_the_papers_flows_are_low_only_by_its_rounded_constants():
    flows = orifice_flow(list(HOLES.values()), PRESSURES)
    assert 100 * (flows / FLOWS - 1) == pytest.approx(0.085, abs=5e-4)
    assert flows[0] * 3.14 / np.pi * np.sqrt(9.8 / 9.80665) == pytest.approx(10.777, abs=5e-4)
    assert hole_diameter(FLOWS, PRESSURES) == pytest.approx(list(HOLES.values()), rel=5e-4)


def test_the_papers_network_has_its_demand_and_nearly_its_heads():
    net = network("tevyashev")
    assert (len(net.junctions), net.demand(0).sum()) == (32, pytest.approx(805))
    assert set(required_pressure().index) == set(net.junctions)
    state = pmleak.simulate(net).isel(time=0)
    assert state["flow"].sel(link=["PS1-1", "PS2-22"]).values == pytest.approx([405, 400], abs=1)
    printed = [60.124, 64.798, 69.5, 58.913, 63.409]  # The roughness is not given, so no closer than this.
    assert state["pressure"].sel(node=list(HOLES)).values == pytest.approx(printed, abs=0.35)


@pytest.mark.parametrize("holes", [HOLES, {"11": 0.3, "9": 0.2}])
def test_the_fixed_point_is_newtons_and_epanets(holes):
    net = network("tevyashev")
    last = iterate_leaks(net, holes, tolerance=1e-8).isel(iteration=-1)
    newton = pmleak.simulate(net, leaks=pmleak.OrificeLeak(list(holes.values()), at=list(holes)))
    assert last["leak"].values == pytest.approx(newton["leak"].sel(junction=list(holes)).values[0], abs=1e-6)
    epanet = run_epanet(net, k=as_emitters(holes), beta=0.5).leak[0, net.index("junction", holes)]
    assert last["leak"].values == pytest.approx(epanet, rel=1e-4)
    assert hole_diameter(last["leak"], last["pressure"]) == pytest.approx(list(holes.values()))


def test_three_iterations_reach_the_papers_precision():
    leak = iterate_leaks(network("tevyashev"), HOLES)["leak"]
    assert leak.sel(iteration=3).values == pytest.approx(leak[-1].values, abs=1e-3)


def test_no_flow_is_inward_and_bad_input_is_named():
    assert orifice_flow(0.02, -5) == 0
    with pytest.raises(pmleak.PmleakError, match="pressure must be positive"):
        hole_diameter(1, 0)
    with pytest.raises(pmleak.PmleakError, match="diameters: Unknown junction 'PS1'"):
        iterate_leaks(network("tevyashev"), {"PS1": 0.01})
