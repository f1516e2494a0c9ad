"""What a table's headings say: a unit, or the role of a column."""

import re

from ..cells import UNIT, is_number

UNIT_ENDING = re.compile(rf"[ _]*[(\[]?({UNIT})?[)\]]?$", re.IGNORECASE)


class _Kind:
    """Says whether a heading is of a kind, by its letters and digits outside brackets."""

    def __init__(self, pattern: str) -> None:
        self.pattern = re.compile(pattern)

    def __call__(self, heading: str) -> bool:
        return bool((key := key_of(heading)) and self.pattern.fullmatch(key))


def key_of(heading: str) -> str:
    heading = heading[:100].casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w) *[(\[].*", "", heading)).replace("¹", "1")


is_sample = _Kind(
    r"(sample|specimen|spectrum|file|scan|probe|muestra|[eé]chantillon)s?"
    r"(id|name|no|nr|number|code)?|names?|id|identifier"
)
is_time = _Kind(r"t|(retention)?time(stamp)?(s|ms|ps|ns|sec|min|h)?|date(time)?")
is_date = _Kind("(sampl(e|ed|ing))?(date|datetime|timestamp)(sampled)?|datum|sampled(at|on)?")
# Columns that describe the experiment, and are labels even if they hold numbers.
is_label = _Kind(r"rep(licate|eat)?s?(no|id)?|batch|group(code)?|class|product|rowaxis")
# What a laboratory calls its samples by, where no column is headed as `is_sample` would have it.
is_lot = _Kind(
    r"(lot|batch|charge|lims|lab|barcode|proben?|sample)(id|name|no|nr|num|number|nummer|code|ref)?"
)
# In a table with a row for each analysis: what was determined, its value, and its unit.
is_analyte = _Kind(r"(analyte|component|constituent|parameter|property)(name)?")
is_test = _Kind(r"(analys[ie]s?|test|determination|assay|measurand|variable|method)(name|code)?")
is_result = _Kind(
    r"(reported|numeric|final|measured)?(result|value|reading)s?(value)?|ergebnis|(mess)?wert"
    r"|r[ée]sultat|valeur|resultado|valor"
)
is_unit = _Kind(r"(result)?units?|uom|unitofmeasure|einheit|unité|unidad")
is_raman = _Kind(".*(raman|stokes).*|shift(cm1)?|relcm1|rel1cm")
is_pixel = _Kind(r"pixel.*|pix|px|channel|chan|column|index|point")
# An axis wherever it stands, unlike x or frequency, which may be measured.
is_spectral = _Kind(
    r"(wavelength|wavenumber|wellenl|wellenzahl|longueurd|ramanshift|lambda|nanomet).*"
    r"|(wave|wvl|wav|wl|wlength|wn|λ)(nm|[uµμ]m|cm1)?|nm|cm1|1cm"
)
is_axis = _Kind(
    rf"{is_spectral.pattern.pattern}|pixel.*|rel(cm1|1cm)"
    r"|(x|x?axis|channel|frequency|energy|shift)?(nm|[uµμ]m|cm1|1cm|ev|hz|ppm|mz)?"
)
# Beside an axis, these describe the measurement, and are neither its signals nor samples.
is_aside = _Kind(r"std?dev|standarddeviation|errors?|fwhm|bandwidth|temperaturec?|voltage")
# The instrument's own scans, as Cary names them. A mere `Baseline` may be a sample.
is_baseline = _Kind("baseline(100|0)[tr]")
# Headings that name the quantity, like `Absorbance`, and so are no name for a sample.
is_quantity = _Kind(
    r"y|a|t|r|au|od|abs|ext|data|value|signal|counts?|log1r|km|kubelkamunk|spectrum"
    r"|(absorb|transmi|reflect|intensit).*"
)
# Where a spectrometer has several detectors, these may tell their channels apart.
is_band = _Kind(r"uv|vis|uvvis|[nmf]ir|[sv]w?nir|[sml]wir|si|ingaas")
_channel_words = _Kind(
    r"x|v|var|variable|ch|chan|channel|band|pix|pixel|px|feature|col|wl|wave.*|nm|[mn]ir"
    r"|spc|spec|spectra|abs|(absorb|transmi|reflect|intensit).*"
)


def is_channel_word(word: str) -> bool:
    """Say whether a word before a number, like ``band`` or ``#``, makes it a channel's."""
    return word == "#" or _channel_words(word)


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, or one with the unit of an axis."""
    return is_number(cell) or is_number(UNIT_ENDING.sub("", cell[:100]))


def is_corner(heading: str) -> bool:
    """Say whether a first cell shows its line to be the header."""
    return is_sample(heading) or is_axis(heading) or is_time(heading)


def mentions_temperature(heading: str) -> bool:
    return bool(re.search(r"(?i)\btemp(\b|[eé]rat)|\bt\W*[°º]", heading[:100].replace("_", " ")))


def is_blank(heading: str) -> bool:
    return heading in ("", "#", "Unnamed: 0")


def unit_in(heading: str) -> str | None:
    """Return the unit that a heading such as ``Wavelength (nm)`` gives its axis."""
    if found := re.search(rf"(?<![^\W\d_])({UNIT})(?![^\W_])", heading, re.IGNORECASE):
        unit = found[1].lower()
        return "cm-1" if "cm" in unit else "µm" if re.fullmatch("[uµμ]m", unit) else found[1]
    words = {"wavenumber": "cm-1", "ramanshift": "cm-1", "nanomet": "nm"}
    return next((unit for word, unit in words.items() if key_of(heading).startswith(word)), None)
