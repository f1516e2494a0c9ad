"""Turns a worksheet or a Parquet file into lines of cells."""

import io
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sigmaspec import Reader, SigmaspecError

from ..files import MAX_BYTES, MAX_VALUES, check_archive, check_size, library, listed, parsing
from ..text import Text, join_quoted
from . import headings


def read_xlsx(path: Path, wanted: Any, option: str) -> Text:
    openpyxl = library("openpyxl", path)
    check_archive(path)
    with parsing(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)

        def rows(name: str) -> Any:
            book[name].reset_dimensions()  # Many programs state them wrongly.
            return book[name].iter_rows(values_only=True)

        shown = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        return _worksheet(path, shown, rows, wanted, option)


def read_xls(path: Path, wanted: Any, option: str) -> Text:
    xlrd = library("xlrd", path)
    with parsing(path, "is damaged, encrypted or no workbook; save it as .xlsx or CSV"):
        # It prints its doubts, and standard output is for data.
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())

        def value(cell: Any) -> Any:
            # Errors, dates and switches are kept as numbers, which aren't measurements.
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

        def rows(name: str) -> Any:
            return (list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

        shown = {sheet.name: not sheet.visibility for sheet in book.sheets()}
        return _worksheet(path, shown, rows, wanted, option)


def _worksheet(path: Path, shown: dict[str, bool], rows: Any, wanted: Any, option: str) -> Text:
    """Return the sheet that is wanted, or else the only one that is shown and has a table."""
    names = [str(wanted)]
    if str(wanted) not in shown:
        names = [name for name in shown if shown[name]]
        Reader.unused(option, f"its sheets are {listed(shown)}")
    tables = {name: _lines(path, rows(name)) for name in names}
    # A sheet of notes beside the one with the numbers leaves no doubt.
    filled = [n for n in names if any("\t" in line for line in tables[n])]
    numeric = [n for n in filled if sum(bool(re.search(r"\t-?\d", x)) for x in tables[n]) > 1]
    if len(found := numeric or filled) > 1:
        raise SigmaspecError(
            f"{path} has several sheets with tables ({listed(found)}); choose one with "
            f"--read {option}=NAME"
        )
    notes = [f"took the sheet {name!r}" for name in found if len(shown) > 1]
    return Text(path, tables[found[0]] if found else [""], notes=notes)


def _lines(path: Path, cells: Iterable[Sequence[Any]]) -> list[str]:
    count, rows = 0, []
    for row in cells:
        check_size(path, count := count + len(row) + 1, MAX_VALUES // 10, "cells")
        rows.append((len(row), "\t".join(map(_cell, row))))
    width = max((length for length, _ in rows), default=0)
    check_size(path, width * sum(bool(line) for _, line in rows), MAX_VALUES, "values")
    return [line and line + "\t" * (width - length) for length, line in rows]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return re.sub(r"\.0$", "", repr(value))
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def read_parquet(path: Path) -> Text:
    arrow, parquet, csv = (library(f"pyarrow{part}", path) for part in ("", ".parquet", ".csv"))
    with parsing(path), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        values = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
        check_size(path, values, MAX_VALUES, "values")
        check_size(path, sum(g.total_byte_size for g in groups), MAX_BYTES, "bytes once unpacked")
        table = file.read(use_threads=False)
        # pandas keeps its index, which names the samples, after the other columns.
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        columns = []
        for name in sorted(table.column_names, key=lambda name: name not in index):
            column, heading = table[name], re.sub(r"^__index_level_\d+__$", "", name)
            if not arrow.types.is_nested(column.type):
                columns.append((heading, column))
                continue
            # A column with a list in each cell holds the spectra.
            if headings.is_axis(name.removesuffix("s")):
                raise SigmaspecError(
                    f"{path} has a list of axis values in each row of {name!r}; save a column for "
                    "each channel, or a row for each sample and axis value"
                )
            parts = enumerate(zip(*column.to_pylist(), strict=True), 1)
            columns += [(f"{name}_{j}", arrow.array(part)) for j, part in parts]
        # Single precision would be printed with too few digits to come back the same.
        arrays = [c.cast("float64") if arrow.types.is_floating(c.type) else c for _, c in columns]
        csv.write_csv(arrow.table(arrays, [name for name, _ in columns]), written := io.BytesIO())
        return join_quoted(Text(path, written.getvalue().decode().split("\n"), ",", headed=True))
