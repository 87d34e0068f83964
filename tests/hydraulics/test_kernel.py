import numpy as np
import pytest
from numba import njit

from pmleak.hydraulics.kernel.lanes import lane_of, spread
from pmleak.hydraulics.kernel.powers import exp2, log2
from pmleak.hydraulics.system import System
from tests.networks import TIMES, town


def test_powers_agree_with_numpy():
    @njit
    def powers(bases, exponents):
        return np.array([lane_of(exp2(exponents[i] * log2(spread(bases[i]))), 3) for i in range(len(bases))])

    rng = np.random.default_rng(0)
    bases, exponents = 10 ** rng.uniform(-12, 12, 5000), rng.uniform(-3, 3, 5000)
    np.testing.assert_allclose(powers(bases, exponents), bases**exponents, rtol=2e-13)


def test_a_start_near_the_answer_saves_iterations_and_changes_nothing():
    system, k = System(town(), TIMES), {"e": 2.0, "f": 1.0}
    far, near = (start.solve(k=k) for start in (system, system.expecting(k={"e": 2.1, "f": 0.9})))
    assert near.outputs.iterations.max() < far.outputs.iterations.max()
    np.testing.assert_allclose(near.head, far.head, atol=1e-7, rtol=0)


def test_a_start_keeps_the_states_of_the_network_without_leaks():
    system, burst = System(town("valves x b c 200 PRV 50 2"), TIMES), {"a": 25.0}
    assert (system.solve(k=burst).outputs.state != system.nominal.outputs.state).any()
    np.testing.assert_array_equal(system.expecting(k=burst).loading.given.state, system.nominal.outputs.state)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 17])
def test_a_snapshot_is_solved_alike_in_a_block_of_any_width(count):
    net, m = town(), np.linspace(0.5, 1.5, count)
    system = System(net, np.zeros(count))
    together = system.solve(demand=m[:, None] * system.demand)
    alone = [System(net, [0]).solve(m=value).head[0] for value in m]
    np.testing.assert_allclose(together.head, alone, atol=1e-7, rtol=0)
