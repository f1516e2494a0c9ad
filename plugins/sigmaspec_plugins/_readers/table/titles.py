"""What the titles of instruments' exports say about the table below them."""

import re
from dataclasses import replace

from sigmaspec import SigmaspecError, Spectra

from ..text import Text
from .grid import Grid

_DATA = re.compile(r"\s*\d[\d.,]*[\s;,]+-?\d")
_STATED_UNIT = re.compile(r"\W*x[ _]?units?\W+(\w[^\t,;]*)", re.IGNORECASE)
_STATED_COUNT = re.compile(r"\W*(npoints|number of pixels in [a-z ]*spectrum)\W+(\d{1,9})\W*", re.I)


def with_headings(text: Text) -> Text:
    """Head the columns of the exports that say elsewhere, or in short, what they hold."""
    titles = text.lines[:40]
    data = next((i for i, line in enumerate(text.lines[:200]) if _DATA.match(line)), 0)
    width, place = len(text.cells(data)), data - 1
    if re.search("Spectra Vista SIG Data|GER SIGNATUR", titles[0].replace("\t", " ")):
        top = ["Wavelength (nm)", "Reference", "Target", "Reflectance (%)"]
    elif text.lines[place] == "W\tD\tR\tS\tP":  # Ocean Optics Jaz
        top = ["Wavelength", "Dark", "Reference", "Sample", "Processed"]
    elif any(line.startswith("Y2UNITS") for line in titles):  # Jasco
        top = [text.cells(i)[-1] for i, x in enumerate(titles) if re.match(r"[XY]\d?UNITS", x)]
        top = [re.sub("^HT", "Voltage", heading) for heading in top]
    elif series := [i for i, x in enumerate(titles) if re.match("Wave *;Dark.*;Samples *$", x)]:
        place = series[0]  # Avantes
        top = text.cells(place)[:-1] + [f"Sample {j}" for j in range(1, width)]
    else:
        return text
    if data:
        text.lines[place] = text.delimiter.join(top[:width])
    return text


def with_titles(spectra: Spectra, grid: Grid) -> Spectra:
    """Take the unit from an export's titles, and check the count of points that they state."""
    for line in grid.text.lines[: grid.lines[0]]:
        if (unit := _STATED_UNIT.match(line[:200])) and spectra.unit is None:
            spectra = replace(spectra, unit=unit[1])
        # Of a matrix, it is the lines that are counted.
        if (count := _STATED_COUNT.fullmatch(line[:200])) and int(count[2]) != len(grid.lines) - 1:
            problem = f"states {count[2]} points but has {len(spectra.axis)}"
            if int(count[2]) > len(spectra.axis):
                raise SigmaspecError(
                    f"{grid.text.path} {problem}; it may be cut short, so export it again"
                )
            # A spectrum that is spliced from several detectors has the count of only one.
            grid.text.notes.extend([f"it {problem}"] * (int(count[2]) < len(spectra.axis)))
    return spectra
