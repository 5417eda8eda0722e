from pathlib import Path

import pytest

from dmactl_calibration import TableError
from dmactl_calibration.importing import TableWarning
from dmactl_calibration.importing.names import settings_from_names, settings_from_pattern

pytestmark = pytest.mark.filterwarnings("ignore::dmactl_calibration.importing.TableWarning")


def paths(names):
    return [Path(f"{name}.s2p") for name in names.split("|")]


@pytest.mark.parametrize(
    "names",
    [
        "V0|V1.5|V10",
        "0V|1.5v|10.0V",
        "0 V|1,5 V|10 V",
        "0p0V|1p5V|10p0V",
        "0V|1V5|10V",
        "0V0|1V5|10V0",
        "0V|1_5V|10V",
        "V0|V1_5|V10",
        "V00_0|V01_5|V10_0",
        "0mV|1500mV|10000mV",
        "bias_0|bias_1.5|bias_10",
        "bias-0V|bias-1.5V|bias-10V",
        "ps-0.0V|ps-1.5V|ps-10.0V",
        "Vbias=0|Vbias=1.5|Vbias=10",
        "Vtune 0 Volt|Vtune 1.5 Volt|Vtune 10 Volts",
        "dut1_V0|dut1_V1.5|dut1_V10",
        "run1_0V|run1_1.5V|run1_10V",
        "run1V0|run1V1.5|run1V10",
        "v2_S21_5.8GHz_0V|v2_S21_5.8GHz_1.5V|v2_S21_5.8GHz_10V",
        "2024-01-05_0V|2024-01-05_1.5V|2024-01-06_10V",
        "0V_101502|1.5V_101544|10V_101630",
        "001_0.0V|002_1.5V|003_10.0V",
        "vdd5V_0V|vdd5V_1.5V|vdd5V_10V",
        "0.0e+00V|1.5e+00V|1.0e+01V",
        "V0|1.5V|10000mV",
        "0|1.5|10",
        "0a|1.5a|10a",
        "V0_dB|V1.5_dB|V10_dB",
    ],
)
def test_a_bias_is_read_however_it_is_written(names):
    assert settings_from_names(paths(names)) == {"bias_v": [0, 1.5, 10]}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("V-2.5|V0|V+1", {"bias_v": [-2.5, 0, 1]}),
        ("-2V|−1V", {"bias_v": [-2, -1]}),
        ("bias_-2V|bias_-1V", {"bias_v": [-2, -1]}),
        ("m2p5V|0V|p1V", {"bias_v": [-2.5, 0, 1]}),
        ("Vneg2|V0|Vpos1", {"bias_v": [-2, 0, 1]}),
        ("a_minus_2V|a_1V", {"bias_v": [-2, 1]}),
        ("scan2V|scan1V", {"bias_v": [2, 1]}),
        ("0_0V|0_5V|1_0V|1_5V", {"bias_v": [0, 0.5, 1, 1.5]}),
        ("state_01|State00", {"state": [1, 0]}),
        ("sweep1|sweep0", {"state": [1, 0]}),
        ("code-16|code-0x1F", {"code": [16, 31]}),
        ("dac128_2.5V|dac0_0V", {"code": [128, 0], "bias_v": [2.5, 0]}),
        ("s0e1_2V|s1e0_3V", {"strip": [0, 1], "element": [1, 0], "bias_v": [2, 3]}),
        ("c1_0V|c1_5V", {"bias_v": [0, 5]}),
        ("cell_3V3|cell_5V0", {"bias_v": [3.3, 5]}),
        ("dac_-5V|dac_2_5V|dac_1V_neg", {"bias_v": [-5, 2.5, -1]}),
        ("bias_5mA|bias_1mA", {"value": ["5ma", "1ma"]}),
        ("bias_0.5T|bias_20mT", {"value": ["0.5T", "20mt"]}),
        ("bias_10LSB|bias_20LSB", {"code": [10, 20]}),
        ("5Vneg|0V|5Vpos", {"bias_v": [-5, 0, 5]}),
        ("0.5A|1.5A", {"value": ["0.5A", "1.5A"]}),
        ("bias--3V|bias-1V", {"bias_v": [-3, 1]}),
        ("el_0_5V|el_1_6V", {"element": [0, 1], "bias_v": [5, 6]}),
    ],
)
def test_signs_codes_and_places_are_read(names, expected):
    assert settings_from_names(paths(names)) == expected


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("V-1|V-2", "minus sign"),
        ("0|5|10", "a bias, a code or a counter"),
        ("01_0V|02_5V|03_7V", "one number or two"),
        ("V1_1|V2_1", "one number or two"),
        ("4|4_2|8", "one number or two"),
        ("V0|V1|thru", "thru.s2p: the name gives no bias"),
        ("1V_2V|3V_4V", "could be the bias"),
        ("on|off", "manifest"),
    ],
)
def test_a_name_with_two_readings_is_refused(names, message):
    with pytest.raises(TableError, match=message):
        settings_from_names(paths(names))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("0V|1V_neg", "-1 V, for the sign after it"),
        ("bias_1xy|bias_2xy", "1 V, without the 'xy'"),
        ("v1_0.5|v2_1.5", "1 V, without the '0.5'"),
    ],
)
def test_what_may_change_a_bias_is_pointed_out(names, message):
    with pytest.warns(TableWarning, match=message):
        settings_from_names(paths(names))


def test_a_sign_after_the_number_counts_unless_the_pattern_spells_it():
    names = paths("1V_neg|2V_neg")
    assert settings_from_pattern(names, "{bias_v}V*")[1] == {"bias_v": [-1, -2]}
    assert settings_from_pattern(names, "{bias_v}V_neg")[1] == {"bias_v": [1, 2]}


def test_a_pattern_settles_doubt_and_says_what_it_leaves_out():
    with pytest.warns(TableWarning, match="thru.s2p"):
        kept, settings = settings_from_pattern(paths("a_V-1|b_V-2_5|thru"), "*_V-{bias_v}")
    assert (kept, settings) == (paths("a_V-1|b_V-2_5"), {"bias_v": [1, 2.5]})
    assert settings_from_pattern(paths("x-12|y30"), "*{bias_v}.s2p")[1] == {"bias_v": [-12, 30]}
    with pytest.raises(TableError, match="must hold some of"):
        settings_from_pattern(paths("a|b"), "{volts}")
