import pytest

import pmleak
from tests.oracle import DATA


@pytest.fixture(scope="session")
def anytown():
    return pmleak.read_network(DATA / "anytown.inp")
