"""File readers."""

from sigmaspec import hookimpl


@hookimpl
def register_readers() -> dict[str, str]:
    return {
        "arrays": f"{__name__}.arrays:ArrayReader",
        "asd": f"{__name__}.asd:AsdReader",
        "folder": f"{__name__}.folder:FolderReader",
        "jcamp": f"{__name__}.jcamp:JcampReader",
        "omnic": f"{__name__}.omnic:OmnicReader",
        "opus": f"{__name__}.opus:OpusReader",
        "perkinelmer": f"{__name__}.perkinelmer:PerkinElmerReader",
        "spc": f"{__name__}.spc:SpcReader",
        "table": f"{__name__}.table.reader:TableReader",
    }
