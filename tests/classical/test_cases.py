import pandas as pd

from tests.classical.cases import data_files
from tests.oracle import DATA


def test_the_shipped_readings_are_what_epanet_simulates():
    for name, frame in data_files().items():
        pd.testing.assert_frame_equal(pd.read_csv(DATA / f"{name}.csv"), frame, rtol=0, atol=2e-3)
