import gc

import pytest

import pmleak
from tests.oracle import DATA

# Slow files go first, so that workers end together. One then compiles the solver while another tests the
# samplers, which mostly need none.
SLOW_FIRST = ("test_manual", "samplers/test_sample.", "samplers", "cli/test_fit", "inference", "tensor")


def pytest_collection_modifyitems(items):
    items.sort(
        key=lambda item: [item.nodeid.startswith(f"tests/{start}") for start in SLOW_FIRST], reverse=True
    )
    # Compiling makes millions of objects, and at the usual threshold the collector slows it markedly.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def anytown():
    return pmleak.read_network(DATA / "anytown.inp")
