import pytest

import pmleak
from pmleak.io.network_reader import parse_network

# "7" and "007" are different junctions, and "X" is both a junction and a pipe.
TOWN = """
[JUNCTIONS]
J1 10 20 day
007 12 15 day
7 11 5 day
Jõe 8 10 day
X 9 0
Low 0 4 day
[RESERVOIRS]
R 70
[TANKS]
T 60 3 0 6 40
[PIPES]
P1 R J1 1000 300 120
P2 J1 007 800 200 120
P3 J1 Jõe 500 200 120
P4 007 7 500 150 120
X Jõe X 100 150 120
P5 7 T 5000 80 120
[VALVES]
V X Low 150 PRV 30
[PATTERNS]
day 0.4 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.2 1.1 1.1 1.2 1.1 1 1 1.1 1.3 1.5 1.4 1.2 0.9 0.6 0.5
[TIMES]
Duration 24
[OPTIONS]
Units LPS
"""


@pytest.fixture(scope="session")
def make_town():
    """The town, with further lines in its file."""
    return lambda extra="": parse_network(TOWN + extra)


@pytest.fixture(scope="session")
def town(make_town):
    return make_town()


@pytest.fixture
def save(tmp_path):
    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(save, town):
    """Read text or bytes as a file of readings from the town."""

    def read(content, name="log.csv", net=town, **options):
        return pmleak.read_observations(save(content, name), net, **options)

    return read
