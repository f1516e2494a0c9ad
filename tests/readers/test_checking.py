"""The check of every reader's result: bookkeeping is mended or refused, and faulty scans pass."""

import numpy as np
import pytest

from sigmaspec import Reader, SigmaspecError, Spectra, read_spectra
from sigmaspec._io import reading
from tests.readers.test_exports import columns, rows

AXIS = np.arange(1100.0, 1160, 2)
PIXELS, ONES = np.arange(30.0), np.ones(30)
NOISE = np.random.default_rng(0).normal(0, 0.004, (5, 30))
BAND = np.exp(-(((AXIS - 1130) / 9) ** 2))
X = (0.3 + np.outer([0.5, 0.9, 0.7, 0.6, 0.8], BAND) + NOISE).round(4)
COUNTS, NAMES = (30000 * X).round(), ["wheat", "rye", "oats", "maize", "rice"]


@pytest.fixture
def vendor(save, monkeypatch):
    """Return a function that reads what a third party's reader makes of a file."""

    def read(values, names, axis=AXIS, channels=None, **options):
        class Vendor(Reader):
            def accepts(self, path, head):
                return True

            def read(self, path, **options):
                counted = np.arange(np.shape(values)[1])
                x, unit = (counted, "channel") if axis is None else (axis, None)
                return Spectra(np.array(values), x, names, unit, channels=channels)

        monkeypatch.setattr(reading, "_readers", lambda: [(Vendor, Vendor())])
        Vendor.name = "vendor"
        return read_spectra(save("?", "run.bin"), **options)

    return read


@pytest.mark.parametrize(
    "line",
    [PIXELS, AXIS, (1e7 / AXIS).round(1), 1239.842 / AXIS, (9398.5 - 1e7 / AXIS).round(1)],
    ids=["pixels", "the same", "wavenumbers", "energies", "Raman shifts"],
)
def test_a_sample_that_is_an_axis_is_left_out_with_a_warning(vendor, caplog, line):
    spectra = vendor([*X, line], [*NAMES, "qzx"])

    assert (spectra.samples, spectra.values.tolist()) == (NAMES, X.tolist())
    assert "left out 'qzx', as an axis" in caplog.text


@pytest.mark.parametrize("name", ["Wellenlänge [nm]", "qzx", ""])
@pytest.mark.parametrize("axis", [PIXELS + 1, None], ids=["pixels", "none"])
def test_wavelengths_among_the_samples_take_the_place_of_pixel_numbers(vendor, axis, name):
    spectra = vendor([AXIS, *X], [name, *NAMES], axis)

    assert (spectra.axis.tolist(), spectra.samples) == (AXIS.tolist(), NAMES)


def test_of_one_measurements_signals_the_processed_one_is_named_after_the_file(vendor):
    names = [f"lot 4: {kind} spectrum" for kind in ("dark", "sample", "processed", "reference")]

    spectra = vendor([900 + COUNTS[1] % 7, COUNTS[0], X[0], 2 * COUNTS[1]], names)

    assert (spectra.samples, spectra.values.tolist()) == (["run"], [X[0].tolist()])


def test_a_dark_signal_among_samples_is_left_out_with_a_warning(vendor, caplog):
    assert vendor([900 + COUNTS[1] % 7, *COUNTS], ["Dark", *NAMES]).samples == NAMES
    assert "left out 'Dark'" in caplog.text


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (0.25 * PIXELS, "as evenly as an axis"),
        (100 * ONES, "stays at about 100"),
        (25 + X[0], "stays at about 25"),
        (COUNTS[0], "orders of magnitude"),
    ],
    ids=["seconds", "exposure", "temperature", "raw counts"],
)
def test_a_doubtful_sample_is_refused_until_an_option_settles_it(vendor, line, problem):
    given = [*X, line], [*NAMES, "qzx"]

    with pytest.raises(SigmaspecError, match=f"{problem}.*--read 'leave_out=qzx'.*check=false"):
        vendor(*given)
    assert vendor(*given, leave_out="qzx").samples == NAMES
    assert vendor(*given, check=False).samples == [*NAMES, "qzx"]


@pytest.mark.parametrize(
    ("column", "problem"),
    [([1, 2, 3, 4, 5], "counts the rows"), ([1000200300] * 5, "serial number|orders of magnitude")],
    ids=["counter", "serial number"],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_doubtful_channel_is_refused_until_an_option_settles_it(vendor, column, problem, named):
    channels = [*"abcdefghijkl", "qzx"] if named else None
    given = np.c_[X[:, :12], column], NAMES, None, channels

    with pytest.raises(SigmaspecError, match=problem):
        vendor(*given)
    spectra = vendor(*given, leave_out="qzx" if named else "channel 13")
    np.testing.assert_array_equal(spectra.values, X[:, :12])
    assert "every number is taken for a channel" in spectra.describe()


DARK, LAMP = 900 + COUNTS[1] % 7, 2 * COUNTS[1]
RATIO = (COUNTS[0] - DARK) / (LAMP - DARK)


@pytest.mark.parametrize("result", [RATIO.round(4), (100 * RATIO).round(2), -np.log10(RATIO)])
def test_a_ratio_of_the_other_lines_is_the_spectrum_whatever_their_names(vendor, caplog, result):
    spectra = vendor([LAMP, result, DARK, COUNTS[0]], ["qa", "qb", "qc", "qd"])

    assert spectra.values.tolist() == [result.tolist()]
    assert "left out 'qa', 'qc', 'qd'" in caplog.text


def test_a_difference_of_other_lines_is_refused_until_an_option_settles_it(vendor):
    given = [DARK, LAMP, COUNTS[0], COUNTS[0] - DARK], ["qa", "qb", "qc", "qd"]

    with pytest.raises(SigmaspecError, match=r"""'leave_out=\["qa", "qb", "qc"\]'"""):
        vendor(*given)
    assert vendor(*given, leave_out=["qa", "qb", "qc"]).samples == ["qd"]


@pytest.mark.parametrize("names", [["dark", "white"], ["Dunkelspektrum", "Referenzspektrum"]])
def test_a_white_signal_goes_with_the_dark_one(vendor, names):
    assert vendor([DARK, LAMP, *COUNTS], [*names, *NAMES]).samples == NAMES


ORDINARY = {
    "decays that reach zero": (1000 * np.exp(-np.outer([1, 2, 3, 4, 5], PIXELS) / 6)).round(4),
    "standards of 1, 2, 3": np.outer([1, 2, 3, 4, 5], 1 + PIXELS % 7),
    "a sloping background": [*X[:4], np.linspace(0.1, 0.9, 30)],
    "a noisy slope": [*COUNTS[:4], (400 + 70 * PIXELS + 1000 * NOISE[0]).round()],
    "a blank of 100 %": [100 * ONES, *(80 * X[1:])],
    "an exact mixture": [COUNTS[0], COUNTS[1], COUNTS[0] + COUNTS[1]],
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_samples_that_are_merely_regular_pass(vendor, kind):
    values = ORDINARY[kind]

    np.testing.assert_array_equal(vendor(values, NAMES[: len(values)]).values, values)


def test_deviations_need_not_look_like_spectra(save):
    sd = [0.01 * ONES, *(X[1:] / 100)]
    tables = (
        rows(["sample", *AXIS], *([n, *x] for n, x in zip(NAMES, each, strict=True)))
        for each in (X, sd)
    )

    spectra = read_spectra(*map(save, tables, ["a.csv", "sd.csv"]))

    np.testing.assert_allclose(spectra.sd, sd)


def test_a_folder_of_tables_with_counters_is_refused_as_each_would_be(save, tmp_path):
    for name in ("a.csv", "b.csv"):
        save("sample,no,fat,ash\n" + columns(NAMES, range(1, 6), X[:, 9], X[:, 12]), name)

    with pytest.raises(SigmaspecError, match="'no' counts the rows"):
        read_spectra(tmp_path)


def test_wavelengths_of_the_counts_size_take_the_place_of_pixel_numbers(vendor):
    assert vendor([AXIS, *COUNTS], ["qzx", *NAMES], PIXELS).axis.tolist() == AXIS.tolist()


def test_a_raman_shift_is_preferred_in_any_language(save):
    shift = (9398.5 - 1e7 / AXIS).round(1)
    path = save("Wellenlänge,Ramanverschiebung,Counts\n" + columns(AXIS, shift, COUNTS[0]))

    assert read_spectra(path).axis.tolist() == shift.tolist()


def test_stacked_scans_may_each_have_a_title_and_a_header(save):
    scans = (f"Scan {k}\nWavelength,Abs\n" + columns(AXIS, x) for k, x in enumerate(X))

    np.testing.assert_array_equal(read_spectra(save("".join(scans))).values, X)


def test_a_series_among_bookkeeping_is_the_spectrum(vendor):
    series = [f"P{j}" for j in range(30)]

    spectra = vendor(np.c_[range(5), X, X[:, 0] * 9], NAMES, None, ["no", *series, "fat"])

    assert (spectra.channels, spectra.values.tolist()) == (series, X.tolist())


def changed(values, where, to):
    values = values.copy()
    values[where] = to
    return values


MAY_BE_MEASURED = {
    "a saturated scan": (changed(X, 0, 3), AXIS, None, "wheat"),
    "a detector at full scale": (changed(COUNTS / 30, 0, 65535), AXIS, None, "wheat"),
    "a grey standard": (changed(X, 4, 0.5), AXIS, None, "rice"),
    "a dilute sample": (changed(COUNTS, 1, 5 * X[1]), AXIS, None, "rye"),
    "scattered light": (changed(40 * X, np.s_[:, 0], COUNTS[:, 15]), None, None, "channel 1"),
    "a hot last pixel": (changed(40 * X, np.s_[:, -1], 65535), None, None, "channel 30"),
    "an age": (np.c_[X[:, 12:14], 1:6], None, ["pH", "brix", "age"], "age"),
    "a numbered channel": (np.c_[X[:, :3], 1:6], None, ["X1", "X2", "X3", "X4"], "X4"),
}


@pytest.mark.parametrize("kind", MAY_BE_MEASURED)
def test_what_may_be_a_measurement_is_read_with_a_warning(vendor, caplog, kind):
    values, axis, channels, name = MAY_BE_MEASURED[kind]

    np.testing.assert_array_equal(vendor(values, NAMES, axis, channels).values, values)
    assert f"--read 'leave_out={name}'" in caplog.text


def test_a_rising_sample_named_x_is_no_axis(save):
    values = [X[0], np.sort(X[1])]

    spectra = read_spectra(save("nm,u,x\n" + columns(AXIS, *values)))

    assert (spectra.samples, spectra.values.tolist()) == (["u", "x"], np.array(values).tolist())


def test_a_hot_pixel_makes_no_sample_the_ratio_of_two_others(vendor):
    values = changed(COUNTS[:3] / 150, np.s_[:, 0], 65535)

    np.testing.assert_array_equal(vendor(values, NAMES[:3]).values, values)


@pytest.mark.parametrize(
    ("names", "sources"),
    [
        (["tea 4", "tea 4 (dark)", "tea 4 (reference)"], [DARK, LAMP]),
        (["PROCESSED", "DARK", "REFERENCE"], [COUNTS[1], COUNTS[2]]),
    ],
)
def test_signals_are_known_in_brackets_or_at_any_level(vendor, names, sources):
    assert vendor([COUNTS[0], *sources], names).values.tolist() == [COUNTS[0].tolist()]


def test_two_axes_down_a_bare_matrix_are_not_its_first_channels(vendor):
    with pytest.raises(SigmaspecError, match=r"is an axis.*layout=columns"):
        vendor(np.c_[AXIS, (1e7 / AXIS).round(1), X.T], [""] * 30, None)


def test_a_log_of_a_maps_rows_and_columns_is_refused(save):
    log = columns([0, 0, 1, 1, 2, 2], [0, 1] * 3, X[0, :6], X[1, :6])

    with pytest.raises(SigmaspecError, match="'Row' counts the rows"):
        read_spectra(save("Row,Col,Amp,Phase\n" + log))


FAULTY = {
    "a spike": changed(X, (2, 11), 1e4),
    "a spike at the end": changed(X, (0, 0), 65535),
    "a dead channel": changed(COUNTS, np.s_[:, 0], 0),
    "a hot channel": changed(X, np.s_[:, 14], 1e7),
    "a detector's step": changed(X, np.s_[:, 15:], 1000 * X[:, 15:]),
    "a blank scan": changed(COUNTS, 0, 0),
    "a missing scan": changed(X, 0, np.nan),
    "a scan with the lamp off": changed(COUNTS, 3, (1000 * NOISE[0]).round()),
}


@pytest.mark.parametrize("fault", FAULTY)
@pytest.mark.parametrize("axis", [AXIS, None], ids=["axis", "no axis"])
def test_a_faulty_measurement_passes(vendor, caplog, fault, axis):
    for names in (NAMES, [""] * 5):
        np.testing.assert_array_equal(vendor(FAULTY[fault], names, axis).values, FAULTY[fault])
    assert not caplog.text


@pytest.mark.parametrize("line", [65535 * ONES, PIXELS, COUNTS[0]], ids=["flat", "ramp", "counts"])
def test_a_scan_that_is_named_like_the_others_is_one_of_them(vendor, line):
    names = [f"scan {k}" for k in range(6)]

    assert vendor([*X, line], names).samples == names


def test_a_column_on_the_axis_is_a_channel_whatever_its_values(vendor, caplog):
    values = changed(X, np.s_[:, 0], range(1, 6))

    assert (vendor(values, NAMES).values.tolist(), caplog.text) == (values.tolist(), "")


def test_roasts_and_reference_materials_are_samples(vendor):
    names = ["dark", "medium", "light", "reference", "raw"]

    assert vendor(X, names).samples == names


def test_times_that_count_are_a_column_of_a_kinetic_table(save):
    path = save("sample,time (min),A,B\n" + columns(["run"] * 5, range(5), X[:, 9], X[:, 12]))

    assert read_spectra(path).channels == ["time (min)", "A", "B"]


def test_a_column_that_numbers_experiments_is_no_counter(save, caplog):
    path = save("number,time,A\n" + columns([1, 1, 1, 2, 2, 2], [0, 5, 9] * 2, X[0, :6]))

    assert (read_spectra(path).channels, caplog.text) == (["number", "time", "A"], "")


def test_a_folders_files_lose_a_numbered_channel_only_once(save, tmp_path):
    for name in ("a.txt", "b.txt"):
        save(rows(*np.c_[[1000200300] * 5, X]), name)

    np.testing.assert_array_equal(read_spectra(tmp_path, leave_out="channel 1").values, [X, X])


def test_a_reference_table_with_a_counter_is_still_left_out_of_a_folder(save, tmp_path, caplog):
    for name, spectrum in zip(NAMES, X, strict=True):
        save(columns(AXIS, spectrum), f"{name}.txt")
    save("sample,no,fat,ash\n" + columns(NAMES, range(1, 6), X[:, 9], X[:, 12]), "lab.csv")

    assert read_spectra(tmp_path).samples == sorted(NAMES)
    assert "left out 'lab.csv'" in caplog.text


@pytest.mark.study
def test_stretches_of_real_spectra_are_neither_mended_nor_refused(data, vendor, rng):
    """The thresholds of the check were set by this, with names that excuse no sample."""
    paths = [*data.glob("*-corpus/*/spectra.csv"), *data.glob("*-eem/eem.npz")]
    paths += [data / "instrument-files/text/cary_filters.csv", data / "metal-ions/pure_spectra.csv"]
    assert len(paths) >= 10
    for spectra in [read_spectra(path) for path in sorted(paths)]:
        values = spectra.values.reshape(-1, len(spectra.axis))
        for width in rng.choice([8, 12, 30, 100], 100).clip(0, len(spectra.axis)):
            window = rng.integers(len(spectra.axis) - width + 1) + np.arange(width)
            some = rng.permutation(len(values))[: rng.integers(2, 6)]
            found = vendor(values[some][:, window], NAMES[: len(some)], spectra.axis[window])
            assert found.values.shape == (len(some), width)


def test_what_the_check_cannot_see_is_left_to_the_reader(save):
    """Titles, lines of units and second tables are told by the text, which only the reader has."""
    titles = "taken at 1 2 3 and at 4 5 6 in the old north wing\n" * 3
    titled = save(titles + columns(AXIS, X[0], delimiter=" "))
    np.testing.assert_array_equal(read_spectra(titled).values, X[:1])

    units = save(rows(["sample", *AXIS], ["Units", *["AU"] * 30], ["rye", *X[0]], ["oat", *X[1]]))
    assert read_spectra(units).samples == ["rye", "oat"]

    mixed = save("Wave,qa,qb\n[nm],[counts],[%]\n" + columns(AXIS, COUNTS[0] / 9, 90 * X[1]))
    with pytest.raises(SigmaspecError, match="several columns that could be the signal"):
        read_spectra(mixed)

    second = save(rows(["a", *AXIS], ["rye", *X[0]], ["b", *(AXIS + 0.5)], ["oat", *X[1]]))
    with pytest.raises(SigmaspecError, match="begins a second table"):
        read_spectra(second)
