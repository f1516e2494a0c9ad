from sigmaspec_beer.method import ClassicalLeastSquares
from sigmaspec_beer.noise import ShotNoise
from sigmaspec_beer.source import JsonLines

from sigmaspec.testing import check_error_model, check_estimator, check_source


def test_the_method_keeps_the_contract():
    check_estimator(ClassicalLeastSquares())


def test_the_error_model_keeps_the_contract():
    check_error_model(ShotNoise())


def test_the_source_keeps_the_contract(tmp_path):
    def send():
        (tmp_path / "log").write_text('{"sample": "a", "time": 0, "values": [1, 2]}\n' * 5)
        return 5

    check_source(JsonLines(path="log", instrument="uv1"), tmp_path, send)
