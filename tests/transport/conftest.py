from contextlib import ExitStack

import pytest
import zmq

from sigmaspec import find_plugin
from tests.support.cli import run
from tests.transport.bench import Bench, Grades


@pytest.fixture
def context():
    with zmq.Context() as context:
        context.linger, context.rcvtimeo, context.sndtimeo = 0, 60_000, 60_000
        yield context
        context.destroy()


@pytest.fixture
def source(tmp_path):
    """Opens a source in ``tmp_path``, and closes it after the test."""
    with ExitStack() as stack:

        def opened(kind, **settings):
            source = find_plugin("sources", kind)(**settings)
            stack.callback(source.close)
            source.open(tmp_path)
            return Bench(source)

        yield opened


@pytest.fixture
def keys(tmp_path):
    """The folder that has the key pairs of a monitor, two instruments and a stranger."""
    for name in ("monitor", "nir1", "nir2", "stranger"):
        run("keygen", tmp_path / name)
    return tmp_path


@pytest.fixture(scope="session")
def grades(tmp_path_factory):
    return Grades(tmp_path_factory.mktemp("grades"))
