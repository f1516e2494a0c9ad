"""The configuration file: its text, its keys, and the messages for mistakes in it."""

import codecs
import difflib
import json
import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from sigmaspec import SigmaspecError, check_exposure, find_plugin

_MAX_BYTES = 16 * 1024**2

_Table = TypeVar("_Table", bound=BaseModel)
_Path = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Specification(_Strict):
    """Where one property should be: each result within limits, and its average near a target."""

    low: float | None = None
    high: float | None = None
    target: float | None = None
    drift: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("low must be less than high")
        if (self.target is None) != (self.drift is None):
            raise ValueError("give both target and drift, or neither")
        return self


class ProductConfig(_Strict):
    """One table of an instrument's ``products``."""

    model: _Path
    profile: str | None = None
    specifications: dict[str, Specification] = {}


class CheckConfig(_Strict):
    """One table of an instrument's ``checks``."""

    pattern: str | None = Field(default=None, min_length=1)
    product: str | None = None
    values: dict[str, float] = {}
    tolerances: dict[str, Annotated[float, Field(gt=0)]] = {}
    lot: str = ""


class InstrumentConfig(_Strict):
    """One table of ``[instruments]``."""

    model: _Path | None = None
    profile: str | None = None
    identity: _Path | None = None
    products: dict[Annotated[str, Field(min_length=1)], ProductConfig] = {}
    checks: dict[str, CheckConfig] = {}
    resample: bool = False
    maintenance: bool = False
    specifications: dict[str, Specification] = {}
    persistence: int = Field(default=5, ge=1)
    clearing: int = Field(default=5, ge=1)
    silence: float | None = Field(default=None, gt=0)
    drift_weight: float = Field(default=0.05, gt=0, le=1)
    drift_baseline: int = Field(default=50, ge=0)
    max_age: float = Field(default=600, gt=0)
    max_repeats: int = Field(default=5, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model is None and self.identity is None and not self.products:
            raise ValueError("model is missing; add it, or a table of products")
        if self.model is None and self.specifications:
            raise ValueError("it has specifications but no model; move them to its products")
        for name, check in self.checks.items():
            # An alarm's detail begins with its name and ": ".
            if not name or ":" in name:
                raise ValueError(f"a check is named {name!r}; give it a name with no colon")
            if check.product not in (None, *self.products):
                raise ValueError(f"checks.{name}.product is {check.product!r}; add it to products")
        return self

    def product_of(self, check: str) -> str | None:
        """Return the product whose model evaluates a check sample: by default the first model."""
        return self.checks[check].product or (None if self.model else next(iter(self.products)))


class StatusConfig(_Strict):
    """The table ``[status]``. Port 0 takes a free one."""

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8750, ge=0, le=65535)
    allow_unauthenticated: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        allowed = self.allow_unauthenticated
        check_exposure(self.host, authenticated=False, allow_unauthenticated=allowed)
        return self


class Config(_Strict):
    """The whole file. The tables of sources and sinks are checked by their plugins."""

    database: _Path
    sources: list[dict[str, Any]] = Field(min_length=1)
    sinks: list[dict[str, Any]] = []
    instruments: dict[str, InstrumentConfig] = Field(min_length=1)
    status: StatusConfig | None = None
    keep_raw_days: float | None = Field(default=None, ge=0)
    keep_results_days: float | None = Field(default=None, gt=0)
    min_free_mb: int = Field(default=256, ge=0)
    queue_limit: int = Field(default=10_000, ge=1)
    wal_limit_mb: int | None = Field(default=None, ge=1)
    threads: int = Field(default=1, ge=1, le=1024)


# These find the table of an unknown key, to suggest that table's keys. The number of parts in the
# key's path decides, except at five parts, where ``_BY_KEY`` tells products and checks from
# specifications.
_BY_DEPTH: dict[int, type[BaseModel]] = {
    2: StatusConfig,
    3: InstrumentConfig,
    5: Specification,
    7: Specification,
}
_BY_KEY: dict[tuple[str | int, ...], type[BaseModel]] = {
    ("products",): ProductConfig,
    ("checks",): CheckConfig,
}


def read_config(path: Path, check_files: bool = False) -> Config:
    """Read and check a configuration, and if asked the files of its sources and sinks."""
    config = _validate(Config, _parse(path), path, ())
    claim = partial(_claim, [])
    if config.status and config.status.port:
        claim(config.status.host, config.status.port)
    checks = {"claim": claim, "directory": path.parent if check_files else None}
    make_endpoints(config, "sources", path, **checks)
    make_endpoints(config, "sinks", path, **checks)
    return config


def make_endpoints(config: Config, key: str, path: Path, **checks: Any) -> list[Any]:
    """Return an unopened plugin for each table of ``sources`` or ``sinks``.

    ``checks`` go to their validators, in pydantic's context.
    """
    context = {
        "instruments": list(config.instruments),
        "database": path.parent / config.database,
        "claim": partial(_claim, []),
        "directory": None,
    } | checks
    endpoints = []
    for place, table in enumerate(getattr(config, key)):
        settings, where = dict(table), f"{path}: {_key((key, place, 'kind'))}"
        if not isinstance(kind := settings.pop("kind", None), str):
            raise SigmaspecError(f"{where} must name a plugin that 'sigmaspec plugins' lists")
        try:
            plugin = find_plugin(key, kind)
        except SigmaspecError as error:
            raise SigmaspecError(f"{where}: {error}") from error
        endpoints.append(_validate(plugin, settings, path, (key, place), context))
    return endpoints


def _claim(taken: list[tuple[str, int | None]], host: str, port: int | None) -> None:
    """Note where something will listen, and refuse a place that is taken."""
    host = {"localhost": "127.0.0.1", "0.0.0.0": "*"}.get(host, host.strip("[]"))
    if any(port == used and (host == other or "*" in (host, other)) for other, used in taken):
        place = f"port {port}" if port else host
        raise SigmaspecError(f"{place} is listened on twice in this file; choose another")
    taken.append((host, port))


def _parse(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cure = "correct it there"
        if "\\" in str(error) or "hex value" in str(error):
            cure = "write paths with / or in 'single quotes'"
        elif line := re.search(r"at line (\d+)", str(error)):
            # Spelt out, since a no-break space or a curly quote looks right in an editor.
            cure = "correct {!a:.80}".format(text.split("\n")[int(line[1]) - 1])
        raise SigmaspecError(f"{path} is not valid TOML: {error}; {cure}") from error
    # A legacy code page does no harm in a comment, but a name in one could be read several ways.
    if found := _UNDECODED.search(json.dumps(tables, ensure_ascii=False, default=str)):
        lines = [line.partition("#")[0] for line in text.split("\n")]
        place = next((f"line {n} " for n, line in enumerate(lines, 1) if found[0] in line), "")
        raise SigmaspecError(
            f"{path} {place}has a name in an unknown code page (byte "
            f"0x{ord(found[0]) - 0xDC00:02X}); save the file as UTF-8"
        )
    return tables


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise SigmaspecError(f"{path}: {error.strerror}; check the configuration's path") from error
    if len(content) > _MAX_BYTES:
        raise SigmaspecError(f"{path} is over 16 MiB; name the configuration file")
    unmarked = "utf-16-be" if content[:1] == b"\0" else "utf-16-le" if content[1:2] == b"\0" else ""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), unmarked)
    try:
        text = content.decode(encoding or "utf-8-sig", "surrogateescape")
    except UnicodeDecodeError as error:
        raise SigmaspecError(f"{path} is damaged {encoding} text; save it as UTF-8") from error
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff")).removesuffix("\x1a")


def _validate(
    cls: type[_Table], table: Any, path: Path, prefix: tuple[str | int, ...], context: Any = None
) -> _Table:
    try:
        return cls.model_validate(table, context=context)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is what to mend.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        key, more = _key((*prefix, *first["loc"])), error.error_count() - 1
        if first["type"] == "extra_forbidden":
            owner = _BY_DEPTH.get(len(first["loc"]), cls) if cls is Config else cls
            if owner is Specification:
                owner = _BY_KEY.get(first["loc"][2:-2], owner)
            known = list(owner.model_fields)
            close = difflib.get_close_matches(str(first["loc"][-1]), known, 1)
            cure = f"did you mean '{close[0]}'?" if close else f"the keys are {', '.join(known)}"
            raise SigmaspecError(f"{path}: {key} is not a known key; {cure}") from error
        if first["type"] == "missing":
            problem = " is missing; add it"
        elif first["type"] == "value_error":
            problem = ": " + first["msg"].removeprefix("Value error, ")
        else:
            wanted = re.sub(r"valid dictionary( or instance of \w+)?", "table", first["msg"])
            problem = f" is {first['input']!r:.60}, but {wanted.replace('Input', 'it', 1)}"
        others = f" (and {more} more)" if more else ""
        raise SigmaspecError(f"{path}: {key}{problem}{others}") from error


def _key(location: tuple[str | int, ...]) -> str:
    """Spell a place in the file, counting repeated tables from one."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")
