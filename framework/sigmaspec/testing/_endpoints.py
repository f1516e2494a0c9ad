"""The contract of a source, of a sink and of a reader."""

import copy
import time
from collections.abc import Callable
from pathlib import Path

from .._arrays import Array
from .._interfaces.reader import Reader
from .._interfaces.stream import Batch, DataSource, Event, Measurement, Result, Sink, Update
from ._assertions import require, same


def check_source(source: DataSource, directory: Path, send: Callable[[], int]) -> None:
    """Check a source. ``send`` offers it some measurements, and returns how many.

    Parameters
    ----------
    source : DataSource
        Not yet open.
    directory : Path
        What its paths are relative to.
    send : callable
        Is called once the source is open.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sigmaspec import find_plugin
    >>> from sigmaspec.testing import check_source
    >>> Path("inbox").mkdir()
    >>> def send():
    ...     Path("inbox/a.csv").write_text("nm,absorbance\\n900,0.1\\n902,0.2\\n904,0.4\\n")
    ...     return 1
    >>> folder = find_plugin("sources", "folder")
    >>> check_source(folder(path="inbox", instrument="nir1", settle_seconds=0), Path(), send)
    """
    source.open(directory)
    try:
        require(not source.receive(2).measurements, "receive must return nothing when idle")
        expected, deadline = send(), time.monotonic() + 30
        seen: list[Measurement] = []
        while len(seen) < expected and time.monotonic() < deadline:
            batch = source.receive(2)
            require(isinstance(batch, Batch), "receive must return a Batch")
            require(len(batch.measurements) <= 2, "receive must keep to its limit")
            seen += batch.measurements
            source.stored(batch)
            time.sleep(0 if batch.measurements else 0.02)
        keys = {(m.instrument, m.run, m.seq) for m in seen}
        require(len(keys) == expected, f"{expected} were sent, and {len(keys)} distinct ones came")
        require(all(m.values.dtype.kind == "f" for m in seen), "values must be floating point")
        require(not source.receive(2).measurements, "what was stored must not be offered again")
    finally:
        source.close()


def check_sink(sink: Sink, directory: Path) -> None:
    """Check that a sink takes every kind of update, changes none, and can be opened again.

    Parameters
    ----------
    sink : Sink
        Not yet open.
    directory : Path
        What its paths are relative to.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sigmaspec import Sink
    >>> from sigmaspec.testing import check_sink
    >>> class Discard(Sink):
    ...     def publish(self, update):
    ...         pass
    >>> check_sink(Discard(), Path())
    """
    now = time.time()
    good = Result("nir1", "a", 0, "<b>'s", now, "0" * 64, "ok", None, (), 0, 1, 9, 1, 9, {})
    bad = good._replace(seq=1, sample=None, status="rejected", reason="no signal", t2=None, q=None)
    results = [good._replace(predictions={"water": (1.0, 0.1)}), bad]
    events = [Event(now, "nir1", "alarm", "silent"), Event(now, None, "start", "")]
    updates = [Update([], [], {}), Update(results, events, {"nir1": "failure"})]
    for _ in range(2):
        sink.open(directory)
        try:
            for update in updates:
                sink.publish(given := copy.deepcopy(update))
                require(given == update, "publish changed the update, which other sinks share")
        finally:
            sink.close()


def check_reader(reader: Reader, path: Path, expected: Array) -> None:
    """Check that a reader knows a file or folder, reads ``expected``, and changes nothing.

    Parameters
    ----------
    reader : Reader
        The reader.
    path : Path
        A file or folder of its kind.
    expected : array
        The values in it.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> from sigmaspec import make_plugin
    >>> from sigmaspec.testing import check_reader
    >>> _ = (path := Path("a.csv")).write_text("sample,900,902,904\\ncorn,0.1,0.2,0.4\\n")
    >>> check_reader(make_plugin("readers", "table"), path, np.array([[0.1, 0.2, 0.4]]))
    """

    def contents() -> dict[Path, bytes]:
        return {file: file.read_bytes() for file in (path, *path.rglob("*")) if file.is_file()}

    before = contents()
    require(reader.accepts(path, before.get(path, b"")[:4096]), "the reader doesn't accept it")
    spectra = reader.read(path)
    same(spectra.values, expected, "the values are wrong", 1e-6)
    require(spectra.axis.shape == spectra.values.shape[-1:], "each channel needs an axis value")
    require(len(spectra.samples) == len(spectra.values), "each sample needs a name")
    require(contents() == before, "reading changed the file")
