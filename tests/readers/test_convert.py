"""Files through the command line."""

import numpy as np
import pytest
import typer

from sigmaspec import find_plugin
from sigmaspec._cli import _application
from sigmaspec.testing import check_reader
from tests.support.cli import refusal, rows, run, write_table


def test_convert_prints_the_plain_table(save):
    path = save("Run 4\nWellenlänge;a;b\n1102,5;0,25;NA\n1100;1e-7;3\n".encode("utf-16"))

    assert run("convert", path).stdout == "sample,1102.5,1100\na,0.25,1e-07\nb,,3.0\n"
    check_reader(find_plugin("readers", "table")(), path, np.array([[0.25, 1e-7], [np.nan, 3]]))


def test_text_columns_are_printed_on_request(save):
    path = save("sample,batch,1,2\na,north,3,4\n")

    assert run("convert", path, "--labels").stdout == "sample,batch,1,2\na,north,3.0,4.0\n"


def test_names_like_formulas_stay_text_however_often_they_are_converted(save, tmp_path):
    names = ["=SUM(A1:A9)", "+1", "-x", "@cmd", "-5", "it's", "\x1b[2J"]
    path = write_table(tmp_path / "a.csv", np.ones((7, 2)), [1100, 1102], names)

    once = run("convert", path).stdout

    expected = ["'=SUM(A1:A9)", "'+1", "'-x", "'@cmd", "-5", "it's", r"\x1b[2J"]
    assert [row["sample"] for row in rows(once)] == expected
    assert run("convert", save(once)).stdout == once


@pytest.mark.parametrize("mark", [",", "."])
def test_the_option_in_a_message_works_as_typed(save, mark):
    path = save("sample\t1\t2\na\t1,234\t987\n")

    assert f"--read decimal={mark}" in refusal("convert", path)

    (row,) = rows(run("convert", path, "--read", f"decimal={mark}").stdout)
    assert row["1"] == {",": "1.234", ".": "1234.0"}[mark]


def test_every_command_that_reads_measurements_takes_reading_options():
    commands = typer.main.get_command(_application()).commands
    for name in ("convert", "fit", "validate", "predict", "standards", "transfer", "replay", "lab"):
        assert ["--read"] in [parameter.opts for parameter in commands[name].params], name


def test_a_model_predicts_the_same_from_untidy_files(save, tmp_path, rng):
    X, y, axis = rng.random((8, 5)), rng.random((8, 1)).round(3), np.arange(1100, 1110, 2)
    write_table(tmp_path / "x.csv", X, axis)
    write_table(tmp_path / "y.csv", y, ["oil"])
    write_table(tmp_path / "turned.csv", X[:, ::-1], [f"{value} nm" for value in axis[::-1]])
    lab = "".join(f"S {i};Ann;{y[i, 0]}\n" for i in reversed(range(8))).replace(".", ",")
    save(f"Lab report\n\nSample ID;by;oil\n{lab}spare;Ann;\n", "lab.csv")

    def predictions(reference, new):
        fit = ["fit", "pls", "x.csv", "--reference", reference, "--components", 2, "-o", "a.model"]
        run(*fit, cwd=tmp_path)
        return run("predict", "a.model", new, cwd=tmp_path).stdout

    assert predictions("lab.csv", "turned.csv") == predictions("y.csv", "x.csv")
