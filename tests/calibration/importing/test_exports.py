"""What solvers, analysers and MATLAB save, and the remedies for what has two readings."""

import re
import shlex

import numpy as np
import pytest
import skrf
from scipy.io import savemat
from typer.testing import CliRunner

from dmactl.cli import build_app
from dmactl_calibration import CalibrationTable
from tests.calibration.importing.support import imported, unscaled
from tests.fileio.support import save_matlab73, workbook

BIAS_V, RESPONSE = [0, 5], [0.8, 0.4j]
DB = 20 * np.log10([0.8, 0.4])
APP = build_app()


def write(folder, files):
    """The source to import: the one file, or else the folder. A | ends a line."""
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        if isinstance(content, dict):
            savemat(folder / name, content)
        else:
            (folder / name).write_text(content.replace("|", "\r\n"), encoding="utf-8")
    return folder if len(files) > 1 else folder / name


def s1p(value, comment=""):
    return f"{comment}|# GHz S RI R 50|10 {complex(value).real} {complex(value).imag}"


def sweeps(names, values=RESPONSE):
    return {f"{n}.s1p": s1p(value) for n, value in zip(names.split(), values, strict=True)}


def each_bias(suffix, template):
    return {
        f"{bias_v}V{suffix}": template.format(
            re=z.real, im=z.imag, db=db, deg=np.angle(z, deg=True)
        )
        for bias_v, z, db in zip(BIAS_V, RESPONSE, DB, strict=True)
    }


def cst(parameters, heading, value):
    return f'#Parameters = {{{parameters}}}|#"Frequency / GHz"\t"{heading}"|#------|10\t{value}|'


FLOQUET = "S(FloquetPort1:1,FloquetPort1:1)"
CITI = (
    "CITIFILE A.01.00|NAME cell|VAR Vb MAG 2|VAR freq MAG 2|DATA S[1,1] RI|VAR_LIST_BEGIN|0|5|"
    "VAR_LIST_END|VAR_LIST_BEGIN|9e9|1e10|VAR_LIST_END|BEGIN|1,0|0.8,0|1,0|0,0.4|END|"
)
MDIF = "VAR Vb = {}|BEGIN ACDATA|# GHz S MA R 50|% F n11x n11y|9 1 0|10 {} {}|END|"
FIELDFOX = "! FILETYPE CSV|! DATA Freq,S21|! FREQ UNIT Hz|! DATA UNIT {}|BEGIN|9e9,0|1e10,{}|END"
S_MATRIX = np.multiply.outer([[2, 3], [1, 4]], [RESPONSE] * 3)
EXPORTS = {
    "HFSS, long": {
        "a.csv": f'"$Vvar [mV]","Freq [MHz]","mag({FLOQUET}) []","ang_rad({FLOQUET}) [rad]"|'
        f"0,10000,0.8,0|5000,10000,0.4,{np.pi / 2}"
    },
    "HFSS, wide": {
        "a.csv": "Freq [GHz],"
        + ",".join(
            f"\"{part}(S(2,1)) [] - gap='1mm' Vb='{bias}'\""
            for part in ("re", "im")
            for bias in ("0V", "5000mV")
        )
        + "|9,1,1,1,1|10,0.8,0,0,0.4"
    },
    "HFSS, variations solved at different frequencies": {
        "a.csv": "Freq [GHz],"
        + ",".join(f"{p}(S(1,1)) [] - Vb='{v}V'" for v in BIAS_V for p in ("re", "im"))
        + "|9,1,1,,|10,0.8,0,0,0.4|11,,,1,1"
    },
    "HFSS, a plot for each part": {
        "cell_mag.csv": "Vb [V],mag(S(1,1)) []|0,0.8|5,0.4",
        "cell_phase.csv": "Vb [V],ang_deg(S(1,1)) [deg]|0,0|5,90",
    },
    "HFSS, a column for each frequency": {
        "a.csv": "Vb [V];re(S(1,1)) [] - Freq='9GHz';re(S(1,1)) [] - Freq='10GHz';"
        "im(S(1,1)) [] - Freq='9GHz';im(S(1,1)) [] - Freq='10GHz'|0;1;0,8;1;0|5;1;0;1;0,4"
    },
    "CST, magnitude and phase in turn": {
        "a.txt": cst("f=3; Vb=0", "SZmax(1),Zmax(1) (1) [Magnitude in dB]", DB[0])
        + cst("f=3; Vb=5", "SZmax(1),Zmax(1) (2) [Magnitude in dB]", DB[1])
        + cst("f=3; Vb=0", "SZmax(1),Zmax(1) (1) [Phase]", 0)
        + cst("f=3; Vb=5", "SZmax(1),Zmax(1) (2) [Phase]", 90)
    },
    "CST, Touchstone": {
        "cell_1.s1p": s1p(0.8, "! Parameters = {gap=1; Vb=0}"),
        "cell_2.s1p": s1p(0.4j, "! Parameters = {gap=1; Vb=5}"),
    },
    "CST, with volts in the names": {
        "0V.s1p": s1p(0.8, "! Parameters = {C=2.5}"),
        "5V.s1p": s1p(0.4j, "! Parameters = {C=0.5}"),
    },
    "HFSS, Touchstone": {
        "a.s1p": s1p(0.8, "! Variables:|!  tune = 0V"),
        "b.s1p": s1p(0.4j, "! Variables:|!  tune = 5V"),
    },
    "Keysight": each_bias(
        ".csv",
        "!CSV A.01.01||BEGIN CH1_DATA|Freq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)|"
        "9e9,0,0,0,0|1e10,-9,9,{db},{deg}|END||",
    ),
    "FieldFox": each_bias("_mag.csv", FIELDFOX.format("dB", "{db}"))
    | each_bias("_phase.csv", FIELDFOX.format("Degrees", "{deg}")),
    "FieldFox, Smith chart": each_bias(
        ".csv",
        "! DATA Freq,S11|! FREQ UNIT Hz|! XDATA UNIT Real|! YDATA UNIT Imaginary|BEGIN|"
        "1e10,{re},{im}|END",
    ),
    "Rohde & Schwarz, a named trace": each_bias(
        ".csv", "freq[Hz];re:Cell_S21;im:Cell_S21;|1.0E10;{re};{im};"
    ),
    "Sonnet": {
        "a.txt": "Frequency (GHz)\t"
        + "\t".join(f"{p}(S(1,1)) : cell (Vb = {v} )" for v in BIAS_V for p in ("Re", "Im"))
        + "|10\t0.8\t0\t0\t0.4"
    },
    "a sign before a variable": {"a.csv": "-Vb (V),re,im|0,0.8,0|-5,0,0.4"},
    "volts under dac": {"a.csv": "DAC,re,im|V,,|0,0.8,0|5,0,0.4"},
    "an S-matrix": {"a.mat": {"V": BIAS_V, "f": [9e9, 1e10, 11e9], "S": S_MATRIX}},
    "a cell for each state": {"a.mat": {"V": BIAS_V, "S21": np.array(RESPONSE, object)}},
    "an axis of trials": {"a.mat": {"V": BIAS_V, "trials": [1, 2, 3], "S21": [RESPONSE] * 3}},
    "Rohde & Schwarz": each_bias(
        ".dat", "# Version 1.00|#|freq[Hz] db:Trc2_S43 ang:Trc2_S43|9e9 0 0|1e10 {db} {deg}"
    ),
    "CITI": {"a.cti": CITI},
    "CITI, from an analyser": each_bias(
        ".cti",
        "CITIFILE A.01.01|#NA REGISTER 1|NAME DATA|VAR FREQ MAG 3|DATA S[2,1] RI|SEG_LIST_BEGIN|"
        "SEG 9e9 11e9 3|SEG_LIST_END|BEGIN|1,1|{re},{im}|1,1|END",
    ),
    "MDIF": {"a.mdf": MDIF.format(0, 0.8, 0) + MDIF.format(5, 0.4, 90)},
    "writetable": {"a.csv": "bias_v,S21|0,0.8+0i|5,0+4e-1i"},
    "savetxt": {"a.txt": "# Bias (V) re im|0 0.8 0|5 0 0.4"},
    "words for the trace": {
        "a.csv": "Bias (V),Reflection magnitude (lin),Reflection phase (deg)|0,0.8,0|5,0.4,90"
    },
    "volts in the headings": {"a.csv": "f (GHz),re 0V,im 0V,re 5V,im 5V|10,0.8,0,0,0.4"},
    "a struct for each state": {
        "a.mat": {"runs": np.array([(0, 0.8), (5, 0.4j)], [("V", "O"), ("S21", "O")])}
    },
    "units with gaps": {"a.csv": "Bias,Phase,Mag|mV,deg|0,0,0.8|5000,90,0.4"},
    "units in cells": {"a.csv": "bias,re,im|0 V,0.8,0|5000mV,0,0.4"},
    "a sign in the heading": {"a.csv": "Bias (-V),re,im|0,0.8,0|-5,0,0.4"},
    "a direction": {"a.csv": "V,Phi [deg],mag_lin,ang_deg(rEy) [deg]|0,9,0.8,0|5,9,0.4,90"},
    "labelled repeats": {"a.csv": "V,run,re,im|0,1,0.7,0|5,1,0,0.4|0,2,0.9,0|5,2,0,0.4"},
    "repeats in names": sweeps("0V_1 0V_2 5V_1 5V_2", [0.79, 0.81, 0.4j, 0.4j]),
    "a label before volts": sweeps("dac_0V dac_5V"),
    "another unit beside volts": sweeps("2.5pF_0V 0.5pF_5V"),
    "a workspace": {
        "a.mat": {"S21": RESPONSE, "bias_v": BIAS_V, "v": 3, "gain": 2, "cell": 7, "state": "done"}
    },
    "a frequency axis": {
        "a.mat": {"S21": [[1, 1], RESPONSE, [1, 1]], "Vb": BIAS_V, "freq": [9, 10, 11]}
    },
}


def assert_is_the_element(table):
    assert table.bias_v.tolist() == BIAS_V
    np.testing.assert_allclose(unscaled(table), RESPONSE, atol=1e-9)


@pytest.mark.parametrize("kind", EXPORTS)
def test_each_export_gives_the_element(tmp_path, kind):
    assert_is_the_element(imported(write(tmp_path, EXPORTS[kind]), frequency_hz=10e9)[0])


@pytest.mark.parametrize(("kind", "reader"), [("CITI", skrf.io.Citi), ("MDIF", skrf.io.Mdif)])
def test_scikit_rf_reads_these_samples_alike(tmp_path, kind, reader):
    networks = reader(str(write(tmp_path, EXPORTS[kind]))).networks
    assert [network.params["Vb"] for network in networks] == BIAS_V
    np.testing.assert_allclose([network.s[1, 0, 0] for network in networks], RESPONSE, atol=1e-9)


def test_version_73_and_numpy_files_are_read(tmp_path):
    variables = {"S21": np.array([[1, 1], RESPONSE, [1, 1]]), "V": BIAS_V, "f_GHz": [9, 10, 11]}
    np.savez(tmp_path / "a.npz", **variables)
    for path in (save_matlab73(tmp_path / "a.mat", {"cal": variables}), tmp_path / "a.npz"):
        assert_is_the_element(imported(path, frequency_hz=10e9)[0])


def run(source, *options):
    output = source.parent / "table.npz"
    words = ["calibration", "import", source, "--frequency-hz", 10e9, "-o", output, *options]
    result = CliRunner().invoke(APP, list(map(str, words)), catch_exceptions=False)
    return CalibrationTable.load(output), result


DOUBTS = {
    "repeat or decimal": sweeps("0_1 0_2 5_1 5_2", [0.8, 0.8, 0.4j, 0.4j]),
    "repeat or bias": sweeps("0.0_1 0.0_2 5_1 5_2", [0.8, 0.8, 0.4j, 0.4j]),
    "bias or code": sweeps("sweep_0 sweep_5"),
    "repeats that differ": sweeps("0V_a 0V_b 5V_a", [0.4, 1.2, 0.4j]),
    "repeated rows": {"a.csv": "V,re,im|0,0.7,0|0,0.9,0|5,0,0.4"},
    "two variables": {"a.csv": "V,gap [mm],re,im|0,1,0.8,0|5,1,0,0.4|0,2,1,1|5,2,1,0"},
    "two voltages": {"a.csv": "Va [V],Vc [V],re,im|0,1,0.8,0|5,2,0,0.4"},
    "unknown variable": {"a.csv": "x,re,im|0,0.8,0|5,0,0.4"},
    "two traces": {"a.csv": "V,re(S11),im(S11),re(S22),im(S22)|0,0.8,0,1,1|5,0,0.4,1,0"},
    "two phases": {"a.csv": "V,mag_lin,phase_deg,S21 (deg)|0,0.8,0,1|5,0.4,90,2"},
    "unknown phase": {"a.csv": "V,mag_lin,shift|0,0.8,0|5,0.4,90"},
    "unknown complex column": {"a.csv": "V,field|0,0.8+0i|5,0+0.4i"},
    "two structs": {
        "a.mat": {"new": {"V": BIAS_V, "S21": RESPONSE}, "old": {"V": BIAS_V, "S21": [1j, 1]}}
    },
    "no phase of S21": {"a.csv": "V,dB(S21),re(S11),im(S11)|0,-1,0.8,0|5,-2,0,0.4"},
    "a bias in an unknown unit": {"a.csv": "Bias (LSB),re,im|0,0.8,0|5,0,0.4"},
    "the same in a row of units": {"a.csv": "Bias,re,im|LSB,,|0,0.8,0|5,0,0.4"},
    "no known heading": {"a.csv": "Vb,Var2|0,0.8+0i|5,0+0.4i"},
    "an explained phase beside its trace": {"a.csv": "V,mag(S11) [],S11 x|0,0.8,0|5,0.4,90"},
    "unknown array": {"a.mat": {"V": BIAS_V, "data": RESPONSE}},
    "volts as codes": {"a.csv": "dac,re,im|0V,0.8,0|5V,0,0.4"},
    "an unnamed frequency": {
        "a.mat": {"V": BIAS_V, "x": [9, 10, 11], "S21": [[1, 1], RESPONSE, [1, 1]]}
    },
    "an axis of angles": {
        "a.mat": {"V": BIAS_V, "theta": [0, 1, 2], "S21": [RESPONSE, [1, 1], [1, 1]]}
    },
    "square array": {"a.mat": {"V": BIAS_V, "f_GHz": [9, 10], "S21": [[1, 1], RESPONSE]}},
}


@pytest.mark.parametrize("kind", DOUBTS)
def test_doubt_is_refused_and_each_remedy_works(tmp_path, kind):
    source = write(tmp_path / "source", DOUBTS[kind])
    with pytest.raises(ValueError) as refusal:
        run(source)
    remedies = re.findall(r"--average|--[a-z-]+ (?:'[^']*'|\S*[^\s,;.])", str(refusal.value))
    tables = [run(source, *shlex.split(each))[0] for each in remedies if "FILE" not in each]
    assert_is_the_element(tables[0])


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": "C [pF],re,im|2.5,0.8,0|0.5,0,0.4"},
        {"a.csv": "Bias,re,im|pF,,|2.5,0.8,0|0.5,0,0.4"},
        {"a.cti": CITI.replace("Vb", "Cm").replace("|0|5|", "|2.5e-12|5e-13|")},
        sweeps("bias_2.5pF bias_500fF"),
        sweeps("C2.5 C0.5"),
        {"a.csv": "C,re,im|pF,,|2.5,0.8,0|0.5,0,0.4"},
        {f"{c}.s1p": s1p(z, f"! Parameters = {{C={c}}}") for c, z in [(2.5, 0.8), (0.5, 0.4j)]},
    ],
)
def test_a_capacitance_is_never_a_bias_and_is_looked_up(tmp_path, files):
    source = write(tmp_path / "source", files)
    with pytest.raises(ValueError, match="--lookup"):
        run(source)
    lookup = write(tmp_path, {"diode.csv": "C (pF),Bias (V)|0.5,5|1,2|2.5,0"})
    assert_is_the_element(run(source, "--lookup", lookup)[0])
    with pytest.raises(ValueError, match="has 0 rows for"):
        run(source, "--lookup", write(tmp_path, {"short.csv": "C (pF),code|0.5,5|1,2"}))


@pytest.mark.parametrize(
    "files", [{"a.txt": "0 10|5 100"}, {"a.mat": {"data": [[0, 10], [5, 100]]}}]
)
def test_columns_without_names_are_explained_by_number(tmp_path, files):
    source = write(tmp_path, files)
    with pytest.raises(ValueError) as refusal:
        run(source)
    remedy = re.search(r"--column \S+ --column [^\s;]+", str(refusal.value))[0]
    table = run(source, *shlex.split(remedy))[0]
    assert table.bias_v.tolist() == BIAS_V
    np.testing.assert_allclose(np.angle(table.response, deg=True), [10, 100])


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": "V,Z real,Z imag|0,0.8,0|5,0,0.4"},
        each_bias(".csv", "9,1+1i|10,{re}+{im}i"),
    ],
)
def test_a_remedy_of_two_options_works(tmp_path, files):
    source = write(tmp_path / "source", files)
    with pytest.raises(ValueError) as refusal:
        run(source)
    remedy = re.findall(r"--column (?:'[^']*'|\S*\w)", str(refusal.value))
    assert_is_the_element(run(source, *shlex.split(" ".join(remedy)))[0])


def test_curves_under_bare_numbers_are_explained_in_two_steps(tmp_path):
    source = write(tmp_path, {"a.csv": "Freq (GHz),0,2.5|9,0,0|10,10,100"})
    told = {"*": "phase_deg", "value": "bias_v", "gap": "ignore"}
    table, warned = imported(source, frequency_hz=10e9, columns=told)
    assert table.bias_v.tolist() == [0, 2.5] and "has no 'gap', so" in warned
    np.testing.assert_allclose(np.angle(table.response, deg=True), [10, 100])


def test_a_cst_export_that_a_spreadsheet_has_saved_again(tmp_path):
    headings = '"#""Frequency / GHz"""\tS2,1 [Real]\tS2,1 [Imaginary]'
    curves = [
        f"#Parameters = {{Vb={bias}}}\t\t|{headings}|#------\t\t|10\t{value.real}\t{value.imag}"
        for bias, value in zip(BIAS_V, map(complex, RESPONSE), strict=True)
    ]
    assert_is_the_element(run(write(tmp_path, {"a.txt": "|".join(curves)}))[0])


def test_cst_runs_without_parameters_are_looked_up(tmp_path):
    curve = "Frequency / GHz    S1,1 ({})/arg,degrees|" + "-" * 30 + "|10  {}||"
    source = write(tmp_path, {"a.txt": curve.format(1, 10) + curve.format(2, 100)})
    table = run(source, "--lookup", write(tmp_path, {"runs.csv": "Run ID,V|2,0|1,5"}))[0]
    np.testing.assert_allclose(np.angle(table.response, deg=True), [100, 10])


def test_states_with_names_are_looked_up(tmp_path):
    source = write(tmp_path, {"a.csv": "State,re,im|OFF,0.8,0|ON,0,0.4"})
    lookup = write(tmp_path, {"diode.csv": "state,Vr|on,5|off,0"})
    assert_is_the_element(run(source, "--lookup", lookup)[0])


def test_what_the_user_says_does_not_override_a_unit(tmp_path):
    source = write(tmp_path, {"a.csv": "Vc (mV),I (mA),re,im|0,1,0.8,0|5000,2,0,0.4"})
    assert_is_the_element(imported(source, columns={"Vc": "bias_v"})[0])
    with pytest.raises(ValueError, match="is in A, not in V"):
        imported(source, columns={"I (mA)": "bias_v"})
    folder = write(tmp_path / "b", sweeps("scan0mV scan5000mV"))
    assert_is_the_element(imported(folder, frequency_hz=10e9, name_pattern="*{bias_v}mV")[0])


def test_binary_codes_are_told_from_decimal_ones(tmp_path):
    def table_of(codes, **options):
        rows = "|".join(f"{code},{90 * n}" for n, code in enumerate(codes.split()))
        return imported(write(tmp_path, {"a.csv": f"code,deg|{rows}"}), **options)

    table, warned = table_of("00 01 10 11")
    assert table.codes.tolist() == [0, 1, 2, 3] and "binary" in warned
    with pytest.raises(ValueError, match="--code-base 2 or --code-base 10"):
        table_of("0 1 10 11")
    assert table_of("0 1 10 11", code_base=2)[0].codes.tolist() == [0, 1, 2, 3]
    assert table_of("00 01 10 11", code_base=10)[0].codes.tolist() == [0, 1, 10, 11]
    assert table_of("0 10 100")[0].codes.tolist() == [0, 10, 100]


def test_a_direction_is_no_phase_and_a_flat_phase_is_doubted(tmp_path):
    for text in (
        "V,Angle (deg),dB|0,30,-5|2,30,-3",
        "V,Theta,Phi (deg),dB|0,0,1,-5|2,0,9,-3",
        "V,Phi (deg),dB|0,0,-5|0,9,-4|2,0,-3",
    ):
        with pytest.raises(ValueError, match="nothing gives a phase"):
            imported(write(tmp_path, {"a.csv": text}))
    assert "same in every state" in imported(write(tmp_path, {"a.csv": "V,deg|0,30|2,30"}))[1]


def test_an_import_says_what_it_read_and_what_it_did_not(tmp_path):
    today = [["Bias", "Phase (deg)", "Temp"], [0, 15, 20], [4, 120, 21]]
    old = [["bias_v", "phase_deg", "magnitude_db"], [0, -80, -1], [4, -60, -2]]
    source = workbook(tmp_path / "a.xlsx", today=today, old=old)
    assert "read worksheet 'old'; worksheets not used: 'today'" in run(source)[1].stderr
    table, result = run(source, "--sheet", "today")
    np.testing.assert_allclose(np.angle(table.response, deg=True), [15, 120])
    for words in ("worksheet 'today'", "'Bias' as bias_v", "bias_v 0 to 4, phase_deg 15 to 120"):
        assert words in result.stdout
    assert "ignored 'Temp'" in result.stderr


def test_the_spread_of_repeats_is_reported(tmp_path):
    values = np.exp(1j * np.radians([9, 11, 88, 92]))
    folder = write(tmp_path, sweeps("0V_run1 0V_run2 5V_run1 5V_run2", values) | {"7V.s1p.bak": ""})
    table, warned = imported(folder, frequency_hz=10e9)
    assert table.notes["repeat_spread_deg"] == pytest.approx(2)
    assert "at most 2°" in warned and "left out '7V.s1p.bak'" in warned


@pytest.mark.parametrize("kind", ["CITI", "MDIF"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    ((name, text),) = EXPORTS[kind].items()
    with pytest.raises(ValueError, match="cut short"):
        imported(write(tmp_path, {name: text[:-6]}), frequency_hz=10e9)
