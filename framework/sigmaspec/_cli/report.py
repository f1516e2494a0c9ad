"""``sigmaspec report``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .._io.file_output import check_output, write_atomically
from .._registry.loading import log
from . import options


def report(
    model_path: options.ModelPath,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The page to write; MODEL.html if unset.")
    ] = None,
) -> None:
    """Write one self-contained HTML page on a model: data, validation, diagnostics and fleet."""
    from .._model.model_file import load_model
    from .._report.page import render

    output = output or model_path.with_suffix(".html")
    check_output(output, model_path)
    page = render(load_model(model_path), model_path.name)
    with write_atomically(output) as file:
        file.write(page.encode())
    log.info("wrote %s", output)
