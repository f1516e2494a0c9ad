"""NumPy and MATLAB files, and folders, of spectra or of a matrix for each specimen."""

import numpy as np
import pytest
from scipy.io import savemat

from sigmaspec import SigmaspecError, find_plugin, read_references, read_spectra
from sigmaspec.testing import check_reader
from tests.support.cli import run, write_table

X = np.random.default_rng(0).random((3, 5))
AXIS, NAMES = np.arange(1100.0, 1110, 2), ["a", "bb", "c"]


@pytest.fixture(params=["npz", "mat"])
def store(request, tmp_path):
    def write(**variables):
        path = tmp_path / f"data.{request.param}"
        savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
        return path

    return write


@pytest.mark.parametrize("values", [X, X.T], ids=["rows", "columns"])
def test_variables_are_told_apart_by_name_and_shape(store, values):
    path = store(spectra=values, sd=values / 9, wl_nm=AXIS, names=NAMES, Y=[4.0, 5, 6])

    spectra, references = read_spectra(path), read_references(path)

    assert (spectra.samples, spectra.axis.tolist(), spectra.unit) == (NAMES, list(AXIS), "nm")
    np.testing.assert_array_equal(spectra.sd, X / 9)
    assert (references.samples, references.values.tolist()) == (NAMES, [[4], [5], [6]])
    check_reader(find_plugin("readers", "arrays")(), path, X)


def test_several_candidates_need_a_choice(store):
    path = store(m5=X, mp5=2 * X)

    with pytest.raises(SigmaspecError, match=r"'m5', 'mp5'.*--read variable="):
        read_spectra(path)
    np.testing.assert_array_equal(read_spectra(path, variable="mp5").values, 2 * X)
    with pytest.raises(SigmaspecError, match="'mp6'"):
        read_spectra(store(X=X, mp5=2 * X), variable="mp6")


def test_matlab_structures_and_cell_arrays_are_opened(tmp_path):
    savemat(tmp_path / "a.mat", {"corn": {"data": X, "axis": AXIS, "ids": np.array(NAMES, object)}})

    spectra = read_spectra(tmp_path / "a.mat")

    assert (spectra.samples, spectra.values.tolist()) == (NAMES, X.tolist())


def test_a_bare_array_has_counted_channels(tmp_path):
    np.save(tmp_path / "a.npy", X)

    spectra = read_spectra(tmp_path / "a.npy")

    assert (spectra.unit, spectra.values.tolist()) == ("channel", X.tolist())


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, names=np.array(NAMES, object))

    with pytest.raises(SigmaspecError, match="pickled objects"):
        read_spectra(tmp_path / "a.npz")


def test_an_array_file_that_is_cut_short_is_refused(store, save):
    path = store(X=X)

    with pytest.raises(SigmaspecError, match="damaged"):
        read_spectra(save(path.read_bytes()[:-30], path.name))


@pytest.mark.parametrize("form", ["npz", "mat", "unfolded", "folder", "converted"])
def test_matrices_are_the_same_in_every_form(data, tmp_path, form):
    path = data / "amino-acids-eem" / "eem.npz"
    eem = dict(np.load(path))
    if form in ("mat", "unfolded"):
        unfolded = {"X": eem["X"].reshape(5, -1, order="F"), "DimX": eem["X"].shape}
        savemat(path := tmp_path / "eem.mat", eem | (unfolded if form == "unfolded" else {}))
    elif form == "folder":
        for name, matrix in zip(eem["sample"], eem["X"], strict=True):
            table = write_table(
                tmp_path / f"{name}.csv", matrix, eem["excitation_nm"], list(eem["emission_nm"])
            )
            table.write_text(table.read_text().removeprefix("sample"))
        path = tmp_path
    elif form == "converted":
        (tmp_path / "eem.csv").write_text(run("convert", path).stdout)
        path = tmp_path / "eem.csv"

    spectra = read_spectra(path)

    assert spectra.samples == eem["sample"].tolist()
    np.testing.assert_array_equal(spectra.values, eem["X"])
    np.testing.assert_array_equal(spectra.row_axis, eem["emission_nm"])
    np.testing.assert_array_equal(spectra.axis, eem["excitation_nm"])


def test_matrices_need_no_axes(data, tmp_path):
    path = data / "pesticides-hplc-dad" / "hplc.npz"
    runs = np.load(path)["X"]
    for i, matrix in enumerate(runs):
        np.savetxt(tmp_path / f"run{i}.csv", matrix, delimiter=",")

    np.testing.assert_array_equal(read_spectra(path).values, runs)
    np.testing.assert_array_equal(read_spectra(tmp_path).values, runs)
    assert read_spectra(path, variable="pure_spectra").values.shape == (2, 73)


def test_a_folder_of_time_resolved_tables_has_a_matrix_for_each(data, save, tmp_path):
    path = data / "glotaran-fluorescence" / "spectra.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    for name in ("a.csv", "b.csv"):
        save(path.read_bytes(), name)

    spectra = read_spectra(tmp_path)

    np.testing.assert_array_equal(spectra.values, [expected[:, 1:]] * 2)
    np.testing.assert_array_equal(spectra.row_axis, expected[:, 0])
    assert read_spectra(tmp_path, folder="spectra").values.shape == (2 * 923, 49)


@pytest.fixture
def folder(tmp_path):
    for name, row, step in zip(["scan1", "scan2", "scan10"], X, [1, -1, 1], strict=True):
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack([AXIS, row])[::step])
    return tmp_path


def test_a_folder_of_single_spectra_is_one_table(folder, save, caplog):
    save("About these files", "README.txt")
    save("sample,oil,water\nscan1,1,2\nscan2,3,4\n", "lab.csv")
    save("1,2\n3,4\n", "later/scan11.txt")

    spectra = read_spectra(folder)

    assert spectra.samples == ["scan1", "scan2", "scan10"]
    np.testing.assert_array_equal(spectra.values, X)
    assert "'lab.csv'" in caplog.text
    assert "'later'" in caplog.text


@pytest.mark.parametrize("content", ["1100 1\n1101 2\n1102 0\n", "", "out of paper"])
def test_one_bad_file_stops_a_folder_until_it_is_left_out(folder, save, content):
    save(content, "scan3.dat")

    with pytest.raises(SigmaspecError, match=r"scan3\.dat"):
        read_spectra(folder)
    assert len(read_spectra(folder, pattern="*.txt").samples) == 3
