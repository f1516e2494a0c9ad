import base64
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

from sigmaspec import (
    Dataset,
    SigmaspecError,
    Spectra,
    add_instrument,
    cross_validate,
    fit_model,
    make_plugin,
    plot_model,
    save_model,
)
from sigmaspec._report.assessment import assess
from sigmaspec.testing import simulated_dataset
from sigmaspec_plugins import MLPCR, SPA, SavitzkyGolay
from tests.support.cli import refusal, run

HOSTILE = "<script>alert('$\\x$')</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip())


def report(model, folder):
    save_model(model, folder / "a.model")
    run("report", folder / "a.model")
    return Page(folder / "a.html")


def test_the_page_stands_alone_shows_the_fleet_and_keeps_names_as_text(tmp_path):
    data = replace(simulated_dataset(), properties=[HOSTILE, "b", "c"])
    standards = data.take(range(0, 20, 2)).spectra
    shifted = replace(standards, values=standards.values + 0.1)
    model = add_instrument(fit_model(MLPCR(3), data), HOSTILE, standards, shifted, "offset")
    page = report(model, tmp_path)

    assert HOSTILE in page.texts
    assert model.hash in page.texts
    assert f"{cross_validate(MLPCR(3), data).rmsecv[0, 1]:.4g}" in page.texts
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
    images = {image["alt"]: image["src"] for tag, image in page.tags if tag == "img"}
    for source in images.values():
        assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(
            b"\x89PNG"
        )
    assert set(images) >= {
        "Calibration data",
        "Predicted against reference",
        "Error against rank",
        "T² against Q",
        "Loadings",
        f"Standards on {HOSTILE}, before and after transfer",
    }


def test_estimated_noise_is_not_passed_off_as_a_goodness_of_fit(tmp_path):
    model = fit_model(MLPCR(3), simulated_dataset(), preprocessing=[SavitzkyGolay(5)])
    texts = report(model, tmp_path).texts
    assert "S²" not in texts
    assert any(re.match("none stated", text) for text in texts)


def test_python_gets_the_plots_with_the_methods_own():
    model = fit_model(SPA(4), simulated_dataset())
    plots = plot_model(model)
    assert all(isinstance(figure, Figure) for figure in plots.values())
    marked = plots["Selected channels"].axes[0].lines[-1].get_xdata()
    assert marked == pytest.approx(model.calibration.estimator.axis_values_)


def test_a_model_without_calibration_data_is_refused(tmp_path):
    data = simulated_dataset()
    save_model(MLPCR(3).fit(data.spectra.values, data.references), tmp_path / "bare.model")
    assert "no calibration data" in refusal("report", tmp_path / "bare.model")


def test_experiments_that_lie_end_to_end_get_a_panel_each(rng):
    t = np.linspace(0, 10, 20)
    X = rng.normal(np.exp(-0.5 * t)[:, None] * [1, 2, 3], 0.01, (2, 20, 3))
    method = make_plugin("estimators", "varpro:basis=parallel-decays,start=[1],experiment=sample")
    runs = method.arrange(Spectra(X, np.array([400.0, 450, 500]), ["a", "b"], "nm", t))
    panels = plot_model(fit_model(method, Dataset(runs)))["Calibration data"].axes[:2]
    assert [axes.get_title()[-5:] for axes in panels] == ["run 1", "run 2"]
    assert [axes.get_ylabel() for axes in panels] == ["row axis"] * 2


def test_a_method_that_refuses_other_ranks_is_still_cross_validated(caplog):
    class Exacting(MLPCR):
        def sweep_ranks(self, data, ranks):
            raise SigmaspecError("one component is too few")

    found = assess(fit_model(Exacting(3), simulated_dataset()))
    assert found.validation.r2.min() > 0.99
    assert found.by_rank is None
    assert "one component is too few" in caplog.text
