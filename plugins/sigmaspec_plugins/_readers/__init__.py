"""File readers."""

from sigmaspec import hookimpl


@hookimpl
def register_readers() -> dict[str, str]:
    return {
        "arrays": f"{__name__}.arrays:ArrayReader",
        "folder": f"{__name__}.folder:FolderReader",
        "jcamp": f"{__name__}.jcamp:JcampReader",
        "opus": f"{__name__}.opus:OpusReader",
        "spc": f"{__name__}.spc:SpcReader",
        "table": f"{__name__}.table:TableReader",
    }
