"""Formats that we know but don't read, and what to export in their place."""

import re
from pathlib import Path

from sigmaspec import SigmaspecError

# Microsoft's compound file, in which old workbooks and some vendors keep their data.
OFFICE = b"\xd0\xcf\x11\xe0"

# What the file begins with, the endings of its name, what it is, and what to export.
_FORMATS = [
    (rb"L~S |\xd0\xcf\x11\xe0.*(Y\0-\0D\0a\0t\0a|D\0a\0t\0a\0I\0n\0f\0o)", "jws|jwb",
     "a Jasco .jws file", "text or JCAMP-DX from Spectra Manager"),
    (rb"WDF1", "wdf|wxd", "a Renishaw WiRE .wdf file", "text or SPC"),
    (rb"Spectral Exte File", "srs|srsx", "a Thermo OMNIC series", "a group (.spg) or CSV"),
    (rb"PEPE.{0,8}4D", "fsm", "a PerkinElmer image (.fsm)", ".sp files or CSV"),
    (rb"LabSpec6|NGSNextGen", "l6s|l6m|ngs|ngc", "a Horiba LabSpec file", "text or SPC"),
    (rb"WIT_", "wip|wid", "a WITec project", "text or SPC"),
    (rb"AVS8", "(raw|rwd|abs|trm|rfl|irr)8x?|roh|trm|drk", "an Avantes AvaSoft file", "text"),
    (rb"Andor Technology Multi", "sif", "an Andor .sif file", "text (.asc)"),
    (rb"PK.*ps_\d+\.xml", "procspec", "an Ocean Optics ProcSpec file", "text or JCAMP-DX"),
    (rb".Varian UV-VIS", "dsw|bsw", "an Agilent Cary file", "CSV"),
    (rb"NIRCAL", "nir|cal", "a Foss or Büchi NIR file", "JCAMP-DX or CSV"),
    (None, "spe", "a Princeton Instruments .spe file", "CSV or SPC"),
    (rb"PK.*opendocument\.spreadsheet", "ods|xlsb", "a workbook of another kind", ".xlsx or CSV"),
    (rb"\x89HDF|CDF[\x01\x02]", "h5|hdf5|nc", "an HDF5 or netCDF file", "CSV, .npz or .mat"),
    (rb"RDX[23]\n", "rds|rda|rdata", "an R data file", "CSV"),
]  # fmt: skip


def refusal(path: Path, head: bytes) -> SigmaspecError | None:
    """Return the error for a binary file of a format that no built-in reader reads."""
    ending = path.suffix[1:].lower()
    known = [row for row in _FORMATS if row[0] and re.match(row[0], head, re.DOTALL)]
    known += [row for row in _FORMATS if re.fullmatch(row[1], ending)]
    if ending == "spc" and head.startswith(OFFICE):
        known = [(None, "", "a Shimadzu UVProbe .spc file", "text")]
    if not known:
        return None
    _, _, name, export = known[0]
    return SigmaspecError(f"{path} is {name}, which can't be read; export it as {export}")
