"""The times in columns' names: read rightly, or else doubted."""

import numpy as np
import pytest

from fmvi import InputError
from fmvi.data.name_times import times_in

SAID = {
    "g_0min g_45min g_1h g_2h": [0, 45, 60, 120],
    "g_0 g_30m g_1h30 g_2h15min": [0, 30, 90, 135],
    "g_-15min g_0 g_1h": [-15, 0, 60],
    "g_30s_mean g_2min_mean": [30, 120],
    "w_d3 w_d10 w_w2 w_w4": [3, 10, 14, 28],
    "day7 week2 Week_4": [7, 14, 28],
    "h_6m h_18m h_2y": [6, 18, 24],
    "h_3months h_1year h_1.5years": [3, 12, 18],
    "900nm 1.1um": [900, 1100],
    "X.4 X.3 X.1 X0 X2": [-4, -3, -1, 0, 2],
    "X.3 X.2 X.1": [-3, -2, -1],
    "day.2 day.1 day0": [-2, -1, 0],
    "t_.10 t_.5 t_0 t_5": [-10, -5, 0, 5],
    "d_m2 d_m1 d_0 d_p1": [-2, -1, 0, 1],
    "d_minus2 d_minus1": [-2, -1],
    "x_pre2 x_pre1 x_post1": [-2, -1, 1],
    "t0815 t0845 t0915 t1000": [8.25, 8.75, 9.25, 10],
    "t830 t900 t930 t1000": [8.5, 9, 9.5, 10],
    "X08.15 X08.45 X09.15": [8.25, 8.75, 9.25],
    "t2300 t2330 t0000 t0030": [23, 23.5, 0, 0.5],
    "990 1,000 1,010": [990, 1000, 1010],
    "X990 X1.000 X1.010": [990, 1000, 1010],
    "1,030.5 1,040.5": [1030.5, 1040.5],
    "1'030 1'040": [1030, 1040],
    # These are only doubted.
    "1,030 1,040": [1.03, 1.04],
    "day-3 day-2 day-1": [3, 2, 1],
    "t815 t845 t915 t1000": [815, 845, 915, 1000],
    "#DIV/0! 852 854": [0, 852, 854],
    "milk_1 milk_2 milkfat_3": [1, 2, 3],
    "m_1 m_2 m_3 m_4 m_305": [1, 2, 3, 4, 305],
    "1 850 852 854 856": [1, 850, 852, 854, 856],
}
PLAIN = {
    "m_10 m_2": [10, 2],
    "d_-2 d_-1 d_0 d_1": [-2, -1, 0, 1],
    "d-2 d-1 d0 d+1": [-2, -1, 0, 1],
    "d−2 d−1": [-2, -1],
    "nir-850 nir-852": [850, 852],
    "X4000 X3998 X3996": [4000, 3998, 3996],
    "g_0 g_30min g_60min": [0, 30, 60],
    "1day 2days 3days": [1, 2, 3],
    "bw_0 bw_m1 bw_m3": [0, 1, 3],
    "nir_0850 nir_0900 nir_0950 nir_1000": [850, 900, 950, 1000],
    "b450 b550 b650 b700 b840": [450, 550, 650, 700, 840],
    "e01_0.25 e01_0.50 e01_1.00": [0.25, 0.5, 1],
    "1.030 1.040": [1.03, 1.04],
    "t_0,5 t_1 t_1,5": [0.5, 1, 1.5],
    "c_0 c_0.5 c_1 c_2 c_4 c_8 c_24 c_72": [0, 0.5, 1, 2, 4, 8, 24, 72],
    "x_1e-3 x_1e-2": [0.001, 0.01],
}


@pytest.mark.parametrize("names", SAID | PLAIN)
def test_a_time_is_plain_or_comes_with_a_note(names):
    times = times_in(names.split())
    np.testing.assert_allclose(times.values, (SAID | PLAIN)[names])
    assert bool(times.notes) == (names in SAID)


@pytest.mark.parametrize("names", ["g_30 g_45 g_1h", "t_.5 t_1 t_1.5", "a_1 a_sum", "a1_1 a2_2", "x_1 x_1e999"])
def test_what_cannot_be_read_is_refused_with_the_remedy(names):
    with pytest.raises(InputError, match="option grid"):
        times_in(names.split())


def test_a_pattern_cuts_no_number_and_the_table_s_decimal_mark_shows_thousands():
    assert list(times_in(["1,030", "1,040"], "1", ".").values) == [1030, 1040]
    assert list(times_in(["1.030", "1.040"], "", ",").values) == [1030, 1040]
    assert list(times_in(["1 030", "1 040"]).values) == [1030, 1040]
    assert list(times_in(["nir_850", "nir_852"], "nir_8").values) == [850, 852]
    assert list(times_in(["x18", "x19", "x110"], "x1").values) == [8, 9, 10]
