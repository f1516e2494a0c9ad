"""Each limit is checked before the work that it guards, so these files need hold no such data."""

import gzip
import io
import struct
import zipfile

import numpy as np
import pytest

from sigmaspec import SigmaspecError, read_spectra
from sigmaspec_plugins._readers import files


def npy(shape):
    stream = io.BytesIO()
    header = {"descr": "|i1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def archive(member, content=b"", size=None):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as file:
        file.writestr(member, content)
    data = bytearray(stream.getvalue())
    if size:
        struct.pack_into("<I", data, data.index(b"PK\x01\x02") + 24, size)
    return bytes(data)


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (lambda: "sample" + ",1" * 1_000_001 + "\n", "1,000,000 columns"),
        (
            lambda: "sample" + ",1" * 99_999 + "\n" + "a,1\n" * 2500 + "b" + ",1" * 9,
            "250,000,000 values",
        ),
        (lambda: "\n" * 10_000_001, "10,000,000 lines"),
        (lambda: "##TITLE=a\n##NPOINTS=1e12\n##XYDATA=(X++(Y..Y))\n0A\n##END=", "points"),
        (lambda: archive("xl/sheet.xml", size=3 * 2**30), "bytes once unpacked"),
        (lambda: archive("X.npy", size=3 * 2**30), "bytes once unpacked"),
        (lambda: npy((10**6, 10**6)), "250,000,000 values"),
        (lambda: archive("X.npy", npy((10**6, 10**6))), "250,000,000 values"),
    ],
    ids=["columns", "values", "lines", "jcamp", "xlsx", "npz", "npy", "npz values"],
)
def test_a_file_past_a_limit_is_refused(save, content, limit):
    with pytest.raises(SigmaspecError, match=f"more than the limit of .*{limit}"):
        read_spectra(save(content()))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2**31 + 1)

    with pytest.raises(SigmaspecError, match="limit of 2 GiB"):
        read_spectra(tmp_path / "sparse.csv")


def test_gzip_is_measured_as_unpacked(save, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)

    with pytest.raises(SigmaspecError, match="limit of 10,000 bytes once unpacked"):
        read_spectra(save(gzip.compress(b"1,2\n" * 3000)))
