"""An option that has no effect is an error, and so is a channel that is a property."""

import numpy as np
import pytest

from sigmaspec import SigmaspecError, read_references, read_spectra, shared_read_options
from tests.support.cli import refusal, run, write_table

PLAIN = "sample,1100,1102\na,0.25,0.5\nb,0.75,1.5\n"


@pytest.mark.parametrize(
    "option",
    [
        {"sheet": "run 1"}, {"block": "a"}, {"scan": 2}, {"axis": "pixel"}, {"variable": "X"},
        {"pattern": "*.csv"}, {"decimal": ","}, {"delimiter": ";"}, {"header": False},
        {"layout": "columns"}, {"reference_layout": "rows"}, {"sample_column": "lot"},
        {"text": "lot"}, {"properties": "fat"}, {"reader": "spc"},
    ],
    ids=lambda option: next(iter(option)),
)  # fmt: skip
def test_an_option_with_no_effect_is_refused(save, option):
    with pytest.raises(SigmaspecError, match=f"option {next(iter(option))} has no effect on .*csv"):
        read_spectra(save(PLAIN), **option)


def test_an_option_that_agrees_with_the_file_is_accepted(save):
    options = {"decimal": ".", "delimiter": ",", "header": True, "layout": "rows", "missing": -9}

    assert read_spectra(save(PLAIN), **options, sample_column="sample").samples == ["a", "b"]


def test_an_option_need_serve_only_one_of_the_files_that_share_it(save, tmp_path):
    spectra, lab = save(PLAIN), save("sample,a,b\noil,1,2\n", "lab.csv")

    with shared_read_options():
        read_spectra(spectra, reference_layout="columns")
        assert read_references(lab, reference_layout="columns").samples == ["a", "b"]
    with pytest.raises(SigmaspecError, match="scan has no effect"), shared_read_options():
        read_spectra(spectra, scan=2)
    with shared_read_options(strict=False):
        assert read_spectra(spectra, scan=2).samples == ["a", "b"]
    with pytest.raises(SigmaspecError, match="block has no effect"):
        read_spectra(tmp_path, pattern="t*", block="a")


@pytest.mark.parametrize("command", ["validate", "fit -o a.model"])
@pytest.mark.parametrize(
    ("heading", "noise", "shared"), [("Fat", 1, "name"), ("Zn", 0, "values"), (1106, 0, "values")]
)
def test_a_channel_that_is_a_property_is_refused(tmp_path, rng, command, heading, noise, shared):
    X = rng.random((12, 4))
    others = [1100, 1102, 1104] if heading == 1106 else ["Fe", "Ti", "Ba"]
    write_table(tmp_path / "x.csv", X, [*others, heading])
    write_table(tmp_path / "y.csv", (X[:, 3:] + noise).astype(np.float32), ["fat"])
    name, *output = command.split()
    arguments = [name, "pls", "x.csv", "--reference", "y.csv", "--components", 2, *output]

    line = refusal(*arguments, cwd=tmp_path)

    assert f"the channel '{heading}' has the {shared} of the property 'fat'" in line
    run(*arguments, "--read", f"properties={heading}", cwd=tmp_path)
