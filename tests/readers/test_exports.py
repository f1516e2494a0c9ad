"""Simulated spectra in the shapes of instruments' exports are read rightly, or else refused."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from sigmaspec import SigmaspecError, align, read_references, read_spectra
from tests.readers.layouts import Known, export

X = np.arange(1100.0, 1160, 2)
Y = (0.2 + np.random.default_rng(0).random((3, len(X)))).round(4)
RAW, DARK, WHITE = (1000 * Y + [[30000], [900], [50000]]).round()
A, B, C = Y
PIXELS, ZEROS = range(len(X)), 0 * X


def columns(*cells, delimiter=","):
    rows = zip(*cells, strict=True)
    return "".join(
        delimiter.join(c if isinstance(c, str) else f"{c:.10g}" for c in row) + "\n" for row in rows
    )


def tabbed(*cells):
    return columns(*cells, delimiter="\t")


def rows(*lines, delimiter=","):
    return columns(*zip(*lines, strict=True), delimiter=delimiter)


def assert_same(spectra, known):
    np.testing.assert_allclose(spectra.values, known.values)
    if known.axis is not None:
        np.testing.assert_allclose(spectra.axis, known.axis)
    assert known.names in (None, spectra.samples)


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_any_combination_of_layouts_gives_the_same_spectra_or_a_refusal(save, seed):
    content, known = export(random.Random(seed))
    try:
        spectra = read_spectra(save(content))
    except SigmaspecError as error:
        assert error.__cause__ is None
    else:
        assert_same(spectra, known)


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_bookkeeping_under_unknown_names_gives_the_same_spectra_or_a_refusal(save, seed):
    content, known = export(random.Random(seed), bookkeeping=True)
    try:
        spectra = read_spectra(save(content))
    except SigmaspecError as error:
        assert error.__cause__ is None
    else:
        assert_same(spectra, known)


def test_ordinary_layouts_are_not_merely_refused(save):
    for seed in range(60):
        content, known = export(random.Random(seed))
        assert_same(read_spectra(save(content)), known)


@pytest.mark.parametrize("title", ["", "Scans 32\n"])
def test_a_column_headed_by_a_unit_stays_a_column_in_a_table_set_out_with_spaces(save, title):
    points = [("Italy", x, f"s{i}", 9.5 + i, Y[i, j]) for i in range(3) for j, x in enumerate(X)]
    long = rows(["origin", "nm", "ID", "fat", "absorbance"], *points, delimiter=" ")
    spectra = read_spectra(save(title + long))
    assert_same(spectra, Known(Y, X, ["s0", "s1", "s2"]))
    assert spectra.unit == "nm"
    assert spectra.labels == {"origin": ["Italy"] * 3, "fat": ["9.5", "10.5", "11.5"]}


AVANTES = "\nIntegration time [ms]: 6.00\nWave   ;Sample   ;Dark     ;Reference{}\n{}\n\n"
COUNTS = "[nm]   ;[counts] ;[counts] ;[counts] "
BWTEK = (
    "File Version;BWSpec4\nlaser_wavelength;785\nPixel;Wavelength;Wavenumber;Raman Shift;Dark;"
    "Reference;Raw data #1;Dark Subtracted #1;%TR #1;Absorbance #1;ReferenceMaterialCorrection #1\n"
)
BLANK = ["   "] * len(X)
ONE_SPECTRUM = {
    "Avantes": AVANTES.format(";Reflectance", COUNTS + ";[%]")
    + columns(X, RAW, DARK, WHITE, A, delimiter=";"),
    "Avantes, scope": AVANTES.format(";Scope", COUNTS) + columns(X, A, DARK, WHITE, delimiter=";"),
    "Avantes, corrected": AVANTES.format(";Scope Corrected for Dark", COUNTS)
    + columns(X, RAW, DARK, WHITE, A, delimiter=";"),
    "B&W Tek, Raman": BWTEK
    + columns(PIXELS, 800 + X / 9, 9e3 - X, X, DARK, WHITE, RAW, A, B, C, ZEROS, delimiter=";"),
    "B&W Tek, absorbance": BWTEK
    + columns(PIXELS, X, 9e3 - X, BLANK, DARK, WHITE, RAW, C, B, A, ZEROS, delimiter=";"),
    "NIRscan": "***Scan Config Information***,,,,,,,***Reference Scan Information***,,\n"
    "Scan Config Name:,Hadamard 1,,,,,,Scan Config Name:,Factory,\n"
    "Shift Vector Coefficients:,-1.5,0.2,0.001\n"
    "Wavelength (nm),Absorbance (AU),Reference Signal (unitless),Sample Signal (unitless)\n"
    + columns(X, A, WHITE, RAW),
    "Spectral Evolution": "Comment: \nTemperature (C): 26.1,8.5,-5.2,26.1\nChannels: 30\nData:\n"
    "Wvl\tNorm. DN (Ref.)\tNorm. DN (Target)\tReflect. %\n" + tabbed(X, WHITE, RAW, A),
    "Spectral Evolution, twice": "Wvl\tRad. (Ref.)\tRad. (Target)\tReflect. %\tReflect. [1.0]\n"
    + tabbed(X, WHITE, RAW, A, A / 100),
    "Spectral Evolution, ratio": "Chan.#\tWvl\tIrrad. (Ref.)\tIrrad. (Target)\tTgt./Ref. %\n"
    + tabbed(PIXELS, X, WHITE, RAW, A),
    "Spectra Vista": "/*** Spectra Vista SIG Data ***/\ntemp= 31.2, -4.9, -9.8\ndata= \n"
    + columns(X, WHITE, RAW, A, delimiter="  "),
    "Aqualog": "Wavelength\tI1\tI1 dark\tR1\tXCorrect\tAbs\tPercent T\nnm\tuA\tuA\tuA\t\tOD\t%\n"
    "\tAbs Detector Raw\tDark Offset\tRef Detector Raw\tLinear interp\t-Log(T)\t% T\n"
    + tabbed(X, RAW, DARK, WHITE, B, A, C),
    "Wasatch": "Model,WP\nLaser Wavelength,785\n\nPixel,Wavelength,Raman shift,Processed,Raw\n"
    + columns(PIXELS, 800 + X / 9, X, A, RAW),
    "LightField": "ROI,Frame,Row,Column,Wavelength,Intensity\n"
    + columns(ZEROS + 1, ZEROS + 1, ZEROS, PIXELS, X, A),
    "WITec": "X-Axis,Spectrum--000\nrel. 1/cm,CCD cts\n" + columns(X, A),
    "Shimadzu": '"Storage 1 - RawData"\n"Wavelength nm.","Abs."\n' + columns(X, A),
    "PerkinElmer": "PE IR  SPECTRUM  ASCII  PEDS  1.60\n-1\n05/06/07\n#GR\nNM\nA\n1.0\n30\n#DATA\n"
    + tabbed(X, A),
    "Andor": columns(X, A, [""] * 30) + "\n\nDate and Time: Mon 1 10:00\nTemperature (C): -60\n",
    "Horiba": "#Acq. time (s)=\t1\n#Range (cm-1)=\t100...200\n#Laser=\t532\n" + tabbed(X, A),
    "Renishaw": "#Wave\t\t#Intensity\n" + tabbed(X, A),
    "Renishaw, last tab": "#Wave\t\t#Intensity\t\n" + tabbed(X, A, BLANK),
    "index last": "Absorbance,name,Wavelength,\n" + columns(A, ["leaf"] * 30, X, PIXELS),
    "Jaz": "Jaz Data File\nW\tD\tR\tS\tP\n" + tabbed(X, DARK, WHITE, RAW, A),
    "initials": "w;r;s;p\n" + columns(X, WHITE, RAW, A, delimiter=";"),
    "EMSA, values alone": "#FORMAT : EMSA/MAS\n#DATATYPE : Y\n#XPERCHAN : 2.\n#OFFSET : 1100.\n"
    + rows(*A.reshape(6, 5), delimiter=", "),
    "raw series first": rows(
        ["id", *(f"{word}_{x:g}" for word in ("raw", "abs") for x in X)], ["leaf", *RAW, *A]
    ),
    "NIST": "a model of one predictor\n" * 40 + "Data:  y  x\n" + columns(A, X, delimiter="  "),
    "with its deviation": "wavelength,reflectance,standard deviation\n" + columns(X, A, B / 9),
    "set out with spaces": "Wavelength (nm)   Dark signal   Raw data   Absorbance\n"
    + columns(X, DARK, RAW, A, delimiter="   "),
    "commented header": "# wavelength dark absorbance\n" + columns(X, DARK, A, delimiter=" "),
    "signal first": "Intensity,Wavenumber\n" + columns(A, X),
    "Wasatch, shift as wavenumber": "Pixel,Wavelength,Wavenumber,Processed,Raw\n"
    + columns(PIXELS, 800 + X / 9, X, A, RAW),
    "Jasco, with its voltage": "XUNITS\tNANOMETERS\nYUNITS\tCD [mdeg]\nY2UNITS\tHT [V]\nXYDATA\n"
    + tabbed(X, A, DARK),
    "Shimadzu, infrared": "##TITLE=leaf\n##XUNITS=1/CM\n##YUNITS=%T\n" + tabbed(X, A),
    "RRUFF": "##NAMES=Quartz\n##LOCALITY=a mine, a county, a state\n"
    + columns(X, A, delimiter=", ")
    + "##END=\n",
    "Agilent": "Wavelength (nm),Absorbance (AU),Std.Dev.\n" + columns(X, A, B / 9),
    "Spectral Evolution, logarithm": "Wvl\t-log Reflect.\tReflect. %\n" + tabbed(X, A, B),
    "German": "Wellenlänge,Dunkel,Referenz,Probe,Extinktion\n" + columns(X, DARK, WHITE, RAW, A),
    "French": "Longueur d'onde,Noir,Référence,Absorbance\n" + columns(X, DARK, WHITE, A),
    "mean and deviation": "wavelength,mean,sd\n" + columns(X, A, B / 9),
    "pixels, no headings": tabbed(PIXELS, X, A),
    "wavenumbers, no headings": columns(X, (1e7 / X).round(2), A),
    "R's x and y": '"","x","y"\n' + columns(range(1, 31), X, A),
    "comma and space": columns(X + 0.0, A, delimiter=", "),
}


@pytest.mark.parametrize("kind", ONE_SPECTRUM)
def test_an_export_gives_its_processed_signal_on_its_physical_axis(save, kind):
    spectra = read_spectra(save(ONE_SPECTRUM[kind]))

    np.testing.assert_array_equal(spectra.axis, X)
    np.testing.assert_array_equal(spectra.values, [A])


def test_other_axes_and_signals_are_chosen_by_option_alone_or_in_a_folder(save, tmp_path):
    path = save(ONE_SPECTRUM["B&W Tek, Raman"], "leaf.txt")

    for source in (path, tmp_path):
        spectra = read_spectra(source, axis="wavelength", scan="dark")
        np.testing.assert_allclose([spectra.axis, *spectra.values], [800 + X / 9, DARK])
        assert spectra.samples == ["leaf"]
        assert "took 'Dark' on 'Wavelength'; left out 'Pixel'" in spectra.describe()
    with pytest.raises(SigmaspecError, match=r"no one scan 'light'.*'Dark', 'Reference'"):
        read_spectra(path, scan="light")


def test_signals_that_nothing_ranks_are_refused_with_the_choices(save):
    path = save("Wavelength,CD,HT,Absorbance\n" + columns(X, A, B, C))

    with pytest.raises(SigmaspecError, match=r"'CD', 'HT', 'Absorbance'.*--read scan="):
        read_spectra(path)
    np.testing.assert_array_equal(read_spectra(path, scan="CD").values, [A])
    np.testing.assert_array_equal(read_spectra(path, layout="columns").values, Y)


@pytest.mark.parametrize(
    "names",
    [
        "reference,blank,corn", "Dark roast,Light roast,raw milk", "ABS,PET,PP", "a,t,r",
        "cis,trans,mix", "LT,MT,HT", "ND,SD,MN", "Probe 1,Probe 2,Referenz 1",
        "Sample 1,Sample 2,Std 1", "Abs 1,Abs 2,Abs 3",
        "Spectrum 1,Spectrum 2,Mean", "T° 25,T° 37,blank", "high temp,aged,fresh",
        "Baseline,Week 1,Week 2",
    ],
)  # fmt: skip
def test_samples_whose_names_sound_like_signals_stay_samples(save, names):
    spectra = read_spectra(save(f"Wavelength,{names}\n" + columns(X, *Y)))

    assert (spectra.samples, spectra.values.tolist()) == (names.split(","), Y.tolist())


def test_an_instruments_baseline_scans_are_no_samples(save, caplog):
    top = "Baseline 100%T,,Baseline 0%T,,leaf,\n" + "Wavelength (nm),%T," * 2 + "nm,Abs\n"
    path = save(top + columns(X, B, X, C, X, A))

    spectra = read_spectra(path)

    assert (spectra.samples, spectra.values.tolist(), caplog.text) == (["leaf"], [A.tolist()], "")
    assert "left out 'Baseline 100%T', 'Baseline 0%T'" in spectra.describe()
    np.testing.assert_array_equal(read_spectra(path, scan="Baseline 0%T").values, [C])
    np.testing.assert_array_equal(read_spectra(path, layout="columns").values, [B, C, A])


def test_a_few_signals_with_no_headings_are_samples_only_with_a_warning(save, caplog):
    path = save(tabbed(X, DARK, WHITE, RAW))

    np.testing.assert_array_equal(read_spectra(path, scan=3).values, [RAW])
    np.testing.assert_array_equal(read_spectra(path, layout="columns").values, [DARK, WHITE, RAW])
    assert not caplog.text
    np.testing.assert_array_equal(read_spectra(path).values, [DARK, WHITE, RAW])
    assert "3 signals are taken for samples" in caplog.text


LONG = np.tile(X, 3), Y.ravel()
NAMES, STEPS = np.repeat(["a", "b", "c"], 30), np.repeat([0.5, 1.5, 2.5], 30)
ACROSS = [f"X{x:g}" for x in X]
THREE_SPECTRA = {
    "groups over columns": "Sample Number:,1,2,3\nGroup Code:,1,1,2\nProvenance,Crete,Crete,Spain\n"
    + columns(X, *Y),
    "dark beside samples": "nm,dark,reference,a,b,c\n" + columns(X, DARK, WHITE, *Y),
    "copies of the axis": columns(X, A, X, B, X, C),
    "scans with spacers": "nm,a,,nm,b,,nm,c\n" + columns(X, A, BLANK, X, B, BLANK, X, C),
    "time series": rows(["", *X], [0, *A], [12.5, *B], [25.1, *C], delimiter="\t"),
    "line scan": rows(["X", "Y", *X], [1.5, 7, *A], [2.5, 7, *B], [3.5, 7, *C]),
    "time stamps": rows(["", "", *X], *([f"10:0{i}", 1.6e12 + i, *Y[i]] for i in range(3))),
    "R's numbered rows": rows(["X", *ACROSS], *([i + 1, *Y[i]] for i in range(3))),
    "serial numbers": rows(["id", *ACROSS], *([i + 101, *Y[i]] for i in range(3))),
    "R, transposed": "wavelength,a,b,c\n" + columns(ACROSS, *Y),
    "long, melted": "id,variable,value\n" + columns(NAMES, ACROSS * 3, LONG[1]),
    "long, any name": "species,wavelength,reflectance\n" + columns(NAMES, *LONG),
    "long, numbered": "wavelength,sample,absorbance\n" + columns(LONG[0], STEPS + 0.5, LONG[1]),
    "long, replicates": "sample,rep,nm,abs\n" + columns(["a"] * 90, STEPS + 0.5, *LONG),
    "long, with dark": "sample,nm,dark,abs\n" + columns(NAMES, LONG[0], [*DARK] * 3, LONG[1]),
    "long, in time": "#Time\t\t#Wave\t\t#Intensity\n" + tabbed(STEPS, *LONG),
    "pandas, axis in a column": ",0,1,2,3\n" + columns(PIXELS, X, *Y),
    "R, axis in a column": ",V1,V2,V3,V4\n" + columns(range(1, 31), X, *Y),
    "pandas, pivoted": rows(["", *["abs"] * 30], ["wavelength", *X], ["sample", *[""] * 30])
    + rows(*([name, *y] for name, y in zip("abc", Y, strict=True))),
    "corner names the axis": rows(["Wavenumber", *X], *([i + 1, *Y[i]] for i in range(3))),
    "zero in the corner": rows([0, *X], *([i + 1, *Y[i]] for i in range(3))),
    "sorted property": rows(["Brix", *X], [8.1, *A], [9.5, *B], [12.2, *C]),
    "widths of bands": "Band,Wavelength,FWHM,a,b,c\n" + columns(PIXELS, X, ZEROS + 5.5, *Y),
    "plate reader": "Wavelength\tT° 25\tA1\tA2\tA3\n" + tabbed(X, 25 + A.round(1), *Y),
    "temperature last": "nm,A1,A2,A3,Cell temp. [°C]\n" + columns(X, *Y, ZEROS + 37),
    "baseline beside samples": "nm,Baseline 100%T,a,b,c\n" + columns(X, 99 + A, *Y),
    "Avantes, series": "Wave   ;Dark     ;Reference;Samples\n[nm]   \n"
    + columns(X, DARK, WHITE, *Y, delimiter=";"),
    "long, R's names": "sample,name,value\n" + columns(NAMES, ACROSS * 3, LONG[1]),
    "long, names last": "x,y,group\n" + columns(*LONG, NAMES),
    "long, names and no headings": columns(NAMES, *LONG),
    "long, any heading": "leaf,band,refl,site,kind\n" + columns(NAMES, *LONG, *[["n"] * 90] * 2),
    "long, names between": columns(LONG[0], NAMES, LONG[1]),
    "amounts under names": "Wavelength,a,b,c\nnm,0.1 M,0.2 M,0.3 M\n" + columns(X, *Y),
    "title as wide as the table": "Three samples of corn today\n" + columns(X, *Y, delimiter=" "),
    "long, frames": "Frame,Column,Wavelength,Intensity\n" + columns(STEPS, [*PIXELS] * 3, *LONG),
    "one below the other": "nm,abs\n" + columns(*LONG),
    "with a long log": "nm,a,b,c\n" + columns(X, *Y) + "\n" + "Slit: 2, was 4, by Ann\n" * 900,
    "Cary, with a Z axis": "Wavelength (nm),Abs,Z Axis\n,a,b,c\n,50,55,60\n" + columns(X, *Y),
    "Orange": rows([*X, "x"], ["continuous"] * 31, [""] * 30 + ["meta"], delimiter="\t")
    + rows(*([*y, 1.5] for y in Y), delimiter="\t"),
    "two detectors": rows(
        ["sample", *(f"{'VIS' if x < 1120 else 'SWIR'} {x:g}" for x in X)],
        *([name, *y] for name, y in zip("abc", Y, strict=True)),
    ),
    "comments between scans": "".join(
        f"# scan {k}\n" + columns(X, y, delimiter=" ") for k, y in enumerate(Y)
    ),
    "long, no headings": tabbed(STEPS, -STEPS, *LONG),
}


@pytest.mark.parametrize("kind", THREE_SPECTRA)
def test_several_spectra_are_found_among_other_columns(save, kind):
    spectra = read_spectra(save(THREE_SPECTRA[kind]))

    np.testing.assert_array_equal(spectra.axis, X)
    np.testing.assert_array_equal(spectra.values, Y)


def test_a_long_table_keeps_what_describes_its_samples_and_leaves_absent_points_missing(save):
    lines = columns(NAMES, STEPS, *LONG).splitlines(keepends=True)
    spectra = read_spectra(save("sample,fat,nm,abs\n" + "".join(lines[:-1])))

    assert (spectra.samples, spectra.labels) == (["a", "b", "c"], {"fat": ["0.5", "1.5", "2.5"]})
    np.testing.assert_array_equal(spectra.values.ravel(), [*LONG[1][:-1], np.nan])


def test_a_long_table_of_excitation_and_emission_gives_matrices(save):
    cube = np.arange(2 * 3 * 30.0).reshape(2, 3, 30) ** 0.5
    cells = np.repeat(["a", "b"], 90), [*(300 + STEPS)] * 2, [*X] * 6, cube.ravel()

    spectra = read_spectra(save("sample,excitation,emission,intensity\n" + columns(*cells)))

    np.testing.assert_allclose(spectra.values, cube)
    assert spectra.row_axis.tolist() == [300.5, 301.5, 302.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sample,nm,abs\n" + columns(["a"] * 90, *LONG), "several rows for one value of 'nm'"),
        ("sample,nm,u,v\n" + columns(NAMES, *LONG, -LONG[1]), "'u', 'v'.*--read scan="),
        ("sample,nm,abs\n" + columns(NAMES, ["", *LONG[0][1:]], LONG[1]), "headed like an axis"),
        ("nm,abs\n" + columns(LONG[0][:-2], LONG[1][:-2]), "on the axis twice"),
        (columns(X, ["OVER", "OVER", *A[2:]]), "line 1, column 2: 'OVER' is not a number"),
        (columns(X, A).replace("\n1130,", "\0\0\0"), "line 15"),
        (rows(["time", *X], [0, *A], ["time", *X + 1], [0, *B]), "line 3.*second table"),
        (rows(["", *X], ["a", *A], ["", *X[::-1]], ["b", *B]), "line 3.*second table"),
        (rows(X, A, X, B), "line 3.*second table"),
    ],
    ids=[
        "repeated", "two signals", "no axis value", "cut short", "words first", "zeroed bytes",
        "another axis under time", "another axis with no corner", "the axis again, no names",
    ],
)  # fmt: skip
def test_an_inconsistent_table_is_refused(save, content, message):
    with pytest.raises(SigmaspecError, match=message):
        read_spectra(save(content))


def test_an_axis_may_step_back_where_detectors_overlap(save):
    axis = np.r_[X[:20], X[17:27]]

    spectra = read_spectra(save(columns(axis, *Y)))

    assert (spectra.axis.tolist(), spectra.values.tolist()) == (axis.tolist(), Y.tolist())


@pytest.mark.parametrize("axis", [X, X + 0.25], ids=["whole", "fractional"])
def test_commas_that_both_divide_and_mark_decimals_need_the_option(save, axis):
    path = save(columns(axis, [f"{a:.4f}" for a in A]).replace(".", ","))

    with pytest.raises(SigmaspecError, match="--read decimal=,"):
        read_spectra(path)
    spectra = read_spectra(path, decimal=",")
    assert (spectra.axis.tolist(), *spectra.values.tolist()) == (axis.tolist(), A.tolist())


def test_an_axis_with_points_over_values_with_commas_is_not_in_thousands(save):
    spectra = read_spectra(save("sample;245.719;248.019\na;0,25;0,5\n"))

    assert spectra.axis.tolist() == [245.719, 248.019]


@pytest.mark.parametrize("front", [["x (um)", "y (um)"], ["time (min)", "run"]])
def test_the_unit_of_a_position_or_a_time_is_not_that_of_the_axis(save, front):
    assert read_spectra(save(rows([*front, *X], [0.5, 1, *A], [1.5, 1, *B]))).unit is None


def test_a_time_series_may_have_its_whole_axis_below_100(save):
    spectra = read_spectra(save(rows(["", *(X - 1080)], [0, *A], [2.5, *B], [5.1, *C])))

    assert (spectra.axis[0], spectra.values.tolist()) == (20, Y.tolist())


def test_a_flat_spectrum_among_samples_is_kept(save):
    spectra = read_spectra(save("nm,Sample 1,Sample 2\n" + columns(X, A, ZEROS)))

    np.testing.assert_array_equal(spectra.values, [A, ZEROS])


def test_counts_between_commas_are_whole_numbers(save):
    counts = [RAW, RAW + 9, WHITE]

    np.testing.assert_array_equal(read_spectra(save(columns(X, *counts))).values, counts)


@pytest.mark.parametrize("word", ["X", "absorbance_", "V", "S"])
@pytest.mark.parametrize("first", [1, 850])
def test_a_property_beside_numbered_channels_is_no_channel(save, word, first):
    headings = [f"{word}{first + j}" for j in range(30)]
    lines = ([name, 5.5 + i, *Y[i], 60 - i] for i, name in enumerate("abc"))
    path = save(rows(["sample", "fat", *headings, "water"], *lines))

    np.testing.assert_array_equal(read_spectra(path).values, Y)
    assert read_references(path).properties == ["fat", "water"]


@pytest.mark.parametrize(
    "headings",
    [
        [f"x{x:g}".replace(".", "_") for x in X / 4],
        [f"X{x:g}".replace("-", ".") for x in X - 1120],
        [f"Band {j} ({x:g} nm)" for j, x in enumerate(X)],
        [f"Var2_{j + 1}" for j in PIXELS],
        [f"m5_{x:g}" for x in X],
        [f"{x:g}-{x + 2:g}" for x in X],
        [f"ex{250 + j // 6}_em{300 + j % 6}" for j in PIXELS],
    ],
    ids=lambda headings: headings[1],
)
def test_a_property_beside_channels_with_mangled_numbers_is_no_channel(save, headings):
    lines = ([name, *Y[i], 5.5 + i] for i, name in enumerate("abc"))
    path = save(rows(["sample", *headings, "fat"], *lines))

    np.testing.assert_array_equal(read_spectra(path).values, Y)
    assert read_references(path).properties == ["fat"]


@pytest.mark.parametrize("numbers", [X, X - 130, range(1, 31)], ids=["1100", "970", "counted"])
def test_a_digit_that_ends_a_word_is_no_part_of_the_axis(save, numbers):
    headings = [f"NIR2.{x:g}" for x in numbers]

    spectra = read_spectra(save(rows(["sample", *headings, "fat"], ["a", *A, 5.5])))

    assert (spectra.channels, spectra.values.tolist()) == (headings, [A.tolist()])


@pytest.mark.parametrize("form", ["X{:.3f}", "wl{:.3f}", "abs{:.3f}", "nir_{:.3f}", "R{:.3f}um"])
def test_an_axis_in_micrometres_may_follow_a_word(save, form):
    spectra = read_spectra(save(rows(["sample", *map(form.format, X / 1000)], ["a", *A])))

    np.testing.assert_allclose(spectra.axis, X / 1000)


def test_fatty_acids_stay_properties(save):
    acids = [f"C{n}:{k}" for n in (16, 18, 20, 22) for k in range(3)]
    path = save(rows(["sample", *acids, "fat"], ["a", *A[:13]], ["b", *B[:13]]))

    assert read_references(path).properties == [*acids, "fat"]


def test_numbered_rows_that_rise_are_not_taken_for_an_axis(save):
    rising = RAW + 20 * np.arange(12)[:, None]
    path = save(rows(["", *PIXELS], *([i, *row] for i, row in enumerate(rising))))
    np.testing.assert_array_equal(read_spectra(path).values, rising)

    lines = ([i, 100 + 10 * i, *Y[i % 3, 1:]] for i in range(12))
    with pytest.raises(SigmaspecError, match="layout=rows"):
        read_spectra(save(rows(["", *PIXELS], *lines)))


def test_columns_in_different_units_are_not_samples(save):
    path = save("Wavelength,S1,R1,S1/R1\nnm,CPS,uA,CPS/uA\n" + columns(X, RAW, B, A))

    with pytest.raises(SigmaspecError, match=r"'S1', 'R1', 'S1/R1'.*--read scan="):
        read_spectra(path)
    np.testing.assert_array_equal(read_spectra(path, scan="S1/R1").values, [A])


def test_the_stated_count_of_a_matrix_is_that_of_its_lines(save):
    matrix = "NPOINTS,30\nXYDATA\n,240,250,260,270\n" + columns(X - 800, *Y, A)

    np.testing.assert_array_equal(read_spectra(save(matrix)).values.T, [*Y, A])
    with pytest.raises(SigmaspecError, match="cut short"):
        read_spectra(save(matrix[: matrix.index("340,")]))


MATLAB = {
    "x and y": ({"x": X, "y": A}, [A]),
    "two vectors": ({"wavenumber": X, "absorbance": A}, [A]),
    "pixels first": ({"data": np.c_[PIXELS, X, A]}, [A]),
    "zero in the corner": ({"data": np.c_[range(4), [X, *Y]]}, Y),
    "empty corner": ({"data": np.c_[[np.nan, 9.5, 3.1, 7.2], [X, *Y]]}, Y),
    "axis twice": ({"data": np.c_[X, Y.T], "wl": X}, Y),
    "axis as text": ({"X": Y, "VarLabels": [f"{x:g}" for x in X]}, Y),
}


@pytest.mark.parametrize("kind", MATLAB)
def test_the_axis_of_an_array_is_never_read_as_data(tmp_path, kind):
    variables, values = MATLAB[kind]
    savemat(tmp_path / "a.mat", variables)

    spectra = read_spectra(tmp_path / "a.mat")

    np.testing.assert_array_equal(spectra.axis, X)
    np.testing.assert_array_equal(spectra.values, values)


def test_an_array_with_a_reference_value_for_each_column_needs_its_layout(tmp_path):
    savemat(path := tmp_path / "a.mat", {"X": Y.T, "y": [9.5, 3.1, 7.2]})

    with pytest.raises(SigmaspecError, match="--read layout=columns"):
        read_spectra(path)
    np.testing.assert_array_equal(read_spectra(path, layout="columns").values, Y)


def test_a_few_numbered_names_are_not_a_spectrum(save):
    path = save("sample,T1,T2,T3,flow\na,1.5,2,3,4\nb,5,6,7,8\n")

    assert read_spectra(path).channels == read_references(path).properties
    assert read_spectra(path, properties="flow").channels == ["T1", "T2", "T3"]
    assert read_references(path, properties="flow").properties == ["flow"]


@pytest.mark.parametrize(
    ("corner", "below"),
    [("", ""), ("F1", ""), ("0", ""), ("Wavelength", "nm\t\t\t\t\t\n"), ("Wavelength", "")],
)
def test_a_matrix_reads_the_same_alone_and_in_a_folder(save, tmp_path, corner, below):
    emission, excitation = X - 800, [260, 255, 250, 245, 240]
    matrix = np.outer(A, [1, 3, 4, 2, 1.5]).round(4)
    content = rows([corner, *excitation], delimiter="\t") + below + tabbed(emission, *matrix.T)
    path, _ = save(content, "a.dat"), save(content, "b.dat")

    alone, folder = read_spectra(path), read_spectra(tmp_path)

    np.testing.assert_array_equal(folder.values, [alone.values] * 2)
    as_written = read_spectra(tmp_path, layout="rows")
    assert (as_written.axis.tolist(), as_written.values[0].tolist()) == (
        excitation,
        matrix.tolist(),
    )
    np.testing.assert_array_equal(align(alone, as_written).values, [matrix])


@pytest.mark.parametrize("shape", [(8, 30), (15, 5)])
def test_a_column_that_ends_where_it_began_is_no_axis(tmp_path, shape):
    spectra = np.random.default_rng(0).random(shape).round(4)
    spectra[:, 0] = 10 * np.r_[spectra[:-1, 0], spectra[0, 0]]
    (tmp_path / "bare.csv").write_text(rows(*spectra))
    np.testing.assert_allclose(read_spectra(tmp_path / "bare.csv").values, spectra)
