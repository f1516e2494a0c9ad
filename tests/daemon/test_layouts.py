"""A file whose columns or rows are in another order than the model's gives the same numbers."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import Dataset, Spectra, fit_model, read_spectra, save_model
from sigmaspec_plugins import BLLS, MLPCR
from tests.support import cli
from tests.support.monitor import forked_monitor

NAMES = ["red", "green", "blue", "amber", "violet"]
AXIS, ROWS = 300 + np.arange(5.0), np.array([250.0, 260, 270, 280])


@pytest.mark.parametrize("matrix", [False, True], ids=["named columns", "rows of a matrix"])
def test_a_reordered_file_is_put_in_order_live_and_when_reprocessed(tmp_path, rng, matrix):
    amounts, pure = rng.uniform(1, 2, (21, 1)), rng.uniform(1, 9, 5)
    pure = np.outer([1, 2, 4, 8], pure) if matrix else pure
    X = np.multiply.outer(amounts[:, 0], pure) + rng.normal(0, 0.001, (21, *pure.shape))
    axes = {"row_axis": ROWS} if matrix else {"unit": "channel", "channels": NAMES}
    spectra = Spectra(X[1:], AXIS, [f"s{k}" for k in range(20)], **axes)
    backwards = {"row_axis": ROWS[::-1]} if matrix else {"channels": NAMES[::-1]}
    turned = replace(spectra, values=X[1:, ::-1], **backwards)
    for name, each in {"live.model": spectra, "turned.model": turned}.items():
        method = BLLS() if matrix else MLPCR(n_components=1)
        save_model(fit_model(method, Dataset(each, amounts[1:], ["c"]), "a"), tmp_path / name)
    if matrix:
        cli.write_table(tmp_path / "x.csv", X[0, ::-1], AXIS, [f"{r:g}" for r in ROWS[::-1]])
    else:
        cli.write_table(tmp_path / "x.csv", X[:1, ::-1], NAMES[::-1])

    source = {"kind": "folder", "path": ".", "pattern": "x.csv", "instrument": "a"}
    source |= {"matrix": matrix, "settle_seconds": 0.1}
    with forked_monitor(tmp_path, {"a": {"model": "live.model"}}, [source]) as monitor:
        monitor.wait_for(lambda: monitor.query("SELECT * FROM results"))
        monitor.deliver("a", X[:1])

    expected = pytest.approx([amounts[0, 0]] * 2, abs=0.002)
    assert monitor.column("SELECT value FROM predictions") == expected
    for name in ("live.model", "turned.model"):
        rows = cli.rows(cli.run("reprocess", monitor.database, tmp_path / name).stdout)
        assert [float(row["c"]) for row in rows] == expected
    if not matrix:
        assert "another axis" in cli.refusal("results", monitor.database, "--show", "spectra")
        shown = cli.run("results", monitor.database, "--show", "spectra", "--last", 1)
        (tmp_path / "shown.csv").write_text(shown.stdout)
        assert read_spectra(tmp_path / "shown.csv").channels == NAMES
