import numpy as np
from numba import njit

from pmleak.hydraulics.kernel.lanes import lane_of, spread
from pmleak.hydraulics.kernel.powers import exp2, log2


def test_powers_agree_with_numpy():
    @njit
    def powers(bases, exponents):
        return np.array([lane_of(exp2(exponents[i] * log2(spread(bases[i]))), 3) for i in range(len(bases))])

    rng = np.random.default_rng(0)
    bases, exponents = 10 ** rng.uniform(-12, 12, 5000), rng.uniform(-3, 3, 5000)
    np.testing.assert_allclose(powers(bases, exponents), bases**exponents, rtol=2e-13)
