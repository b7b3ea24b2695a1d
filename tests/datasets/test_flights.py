import numpy as np
import pytest

import mnar_dask as mnar


def test_flights_has_both_networks_and_the_gaps_that_it_is_known_for():
    panel = mnar.datasets.flights()
    assert float(panel.y.notnull().mean()) == pytest.approx(0.14, abs=0.001)
    assert set(np.bincount(panel.user_source)) == {4}
    assert set(np.bincount(panel.region_source)) == {3}
    near_san_francisco = panel.user.values[panel.user_target[panel.user.values[panel.user_source] == "SFO"]]
    assert {"OAK", "SJC"} <= set(near_san_francisco)
