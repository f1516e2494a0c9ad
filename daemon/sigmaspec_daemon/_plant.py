"""A configuration with its models loaded, and a watch on the files that they came from."""

import queue
import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from sigmaspec import Model, References, SigmaspecError, load_model, sample_key

from ._config import Config, InstrumentConfig, ProductConfig, Specification, read_config
from ._model_archive import archive, archived
from ._text import log

_Stamp = tuple[int, int, int] | None
_Setting = TypeVar("_Setting")


@dataclass(frozen=True, eq=False)
class Station:
    """An instrument with one of its products, or with none, and what serves it.

    ``profile`` is the instrument as the model knows it, and ``path`` the model's as configured.
    ``identity`` is the same instrument with the classifier that checks its products.
    """

    name: str
    config: InstrumentConfig
    model: Model
    profile: str
    product: str | None = None
    path: str = ""
    specifications: dict[str, Specification] = field(default_factory=dict)
    identity: "Station | None" = None

    @property
    def properties(self) -> list[str]:
        return served_properties(self.model)

    @property
    def calibrated_by(self) -> tuple[str | None, str]:
        """The model's hash, and the profile within that model."""
        return self.model.hash, self.profile

    def by_property(self, settings: dict[str, _Setting], place: str = "") -> dict[str, _Setting]:
        """Key the settings at a ``place`` by the properties. ``fat`` stands for ``fat (%)``."""
        names, found = self.properties, {}
        headings = References(np.empty((0, len(names))), names, [], source=self.path)
        for key, setting in settings.items():
            try:
                (column,) = headings.columns([key])
            except SigmaspecError as error:
                raise SigmaspecError(f".{place}.{key}: {error}") from error
            # Case counts, as in every other key.
            if column is None or key not in names[column]:
                raise SigmaspecError(
                    f".{place}.{key}: {self.path} has no such property; "
                    f"choose from: {', '.join(names)}"
                )
            if names[column] in found:
                raise SigmaspecError(f".{place}.{key}: {names[column]} is given twice; keep one")
            found[names[column]] = setting
        return found

    @property
    def watches_drift(self) -> bool:
        """A classifier's spectra are of many materials, and so have no one baseline."""
        return bool(self.config.drift_baseline) and not self.model.classes


def served_properties(model: Model) -> list[str]:
    """Name the numbers of a result. A library of a hundred classes gives one, and no hundred."""
    return ["probability"] if model.classes else model.properties


Stations = dict[str, dict[str | None, Station]]
"""By instrument and then by product. The product None is the instrument's own model."""


@dataclass(frozen=True, eq=False)
class Plant:
    """All that a configuration names. ``problems`` holds, by instrument, why a model is kept."""

    path: Path
    config: Config
    stations: Stations
    problems: dict[str, str]

    @property
    def database(self) -> Path:
        return self.folder / self.config.database

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def every_station(self) -> list[Station]:
        return [station for products in self.stations.values() for station in products.values()]


class PlantLoader:
    """Loads a plant, and loads it again in a thread of its own when asked or when files change.

    ``serving`` is the plant that the monitor has taken, which needn't be the last one loaded.
    ``latest`` is the configuration of that last one. With ``keep_models``, each is archived.
    """

    latest: Config

    def __init__(self, path: Path, keep_models: bool = False) -> None:
        self.reloads: queue.SimpleQueue[Plant | str] = queue.SimpleQueue()
        self.wanted = False
        self.serving: Plant | None = None
        self._path, self._keep_models = path, keep_models
        self._stamps: dict[Path, _Stamp] = {}
        self._stopped = threading.Event()

    def load(self) -> Plant:
        """Read everything. An instrument keeps its model if the file has turned bad."""
        serving = self.serving
        self._stamps = _stamps([self._path, *self._stamps])
        config = read_config(self._path)
        if serving and config.database != serving.config.database:
            raise SigmaspecError(f"{self._path}: database has changed; restart the monitor")
        folder, named = self._path.parent, list(config.instruments.values())
        files = [table.model for each in named for table in _tables(each).values()]
        paths = {folder / file for file in (*files, *(each.identity for each in named)) if file}
        self._stamps = {self._path: self._stamps[self._path]} | _stamps(list(paths))
        old = {(each.name, each.product): each for each in serving.every_station} if serving else {}
        checking = {each.name: each.identity for each in old.values() if each.identity}
        models = _load_models(paths, [each.model for each in (*old.values(), *checking.values())])
        identities, problems = self._identities(config, models, checking)
        completed = config.instruments | {name: each.config for name, each in identities.items()}
        config = config.model_copy(update={"instruments": completed})
        wanted = {
            (name, product): folder / str(table.model)
            for name, settings in config.instruments.items()
            for product, table in _tables(settings).items()
        }
        stations: Stations = {name: {} for name in config.instruments}
        for (name, product), path in wanted.items():
            settings = config.instruments[name]
            try:
                stations[name][product] = _station(name, product, settings, models[path])
            except SigmaspecError as error:
                own = product is None or str(error).startswith(".checks.")
                key = name if own else f"{name}.products.{product}"
                problems[name] = f"{self._path}: instruments.{key}{error}"
                if not (kept := _with_old_model(old.get((name, product)), settings)):
                    raise SigmaspecError(problems[name]) from error
                stations[name][product] = kept
            if identity := identities.get(name):
                stations[name][product] = self._checked_by(stations[name][product], identity)
        plant, self.latest = Plant(self._path, config, stations, problems), config
        for path, model in models.items():
            if self._keep_models and isinstance(model, Model):
                self._keep(plant.database, path, model)
        return plant

    def _identities(
        self, config: Config, models: dict[Path, Model | SigmaspecError], old: dict[str, Station]
    ) -> tuple[dict[str, Station], dict[str, str]]:
        """Return the instruments' classifiers, and why some keep the ``old`` one."""
        found, problems = {}, {}
        for name, settings in config.instruments.items():
            if settings.identity is None:
                continue
            try:
                found[name] = _identity(
                    name, settings, models[self._path.parent / settings.identity]
                )
            except SigmaspecError as error:
                problems[name] = f"{self._path}: instruments.{name}.identity: {error}"
                with suppress(SigmaspecError):
                    if name in old and old[name].path == settings.identity:
                        found[name] = _identity(name, settings, old[name].model)
                if name not in found:
                    raise SigmaspecError(problems[name]) from error
        return found, problems

    def _checked_by(self, station: Station, identity: Station) -> Station:
        """Refuse a classifier that would take a message with no axis for other channels."""
        own, other = (each.model.template(each.profile).axis for each in (station, identity))
        if own.shape == other.shape and not np.allclose(own, other):
            raise SigmaspecError(
                f"{self._path}: instruments.{station.name}.identity: {identity.path} is on another "
                f"axis than {station.path}; fit both to this instrument's spectra"
            )
        return replace(station, identity=identity)

    def _keep(self, database: Path, path: Path, model: Model) -> None:
        """Copy a model's file, unless it has changed since it was loaded."""
        try:
            if database.parent.is_dir() and not archived(database, model.hash).exists():
                content = path.read_bytes()
                if _stamps([path])[path] == self._stamps[path]:
                    archive(database, model.hash, content)
        except OSError as error:
            log.warning("warning: no copy of %s is kept for backups: %s", path, error.strerror)

    def watch(self, serving: Plant) -> None:
        """Start putting each new plant, or the reason why there is none, into ``reloads``."""
        self.serving = serving
        threading.Thread(target=self._watch, name="reload", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        before = self._stamps
        while not self._stopped.wait(0.25):
            now = _stamps(list(self._stamps))
            # A file that is still being written is left until it has stopped changing.
            if self.wanted or self._stamps != now == before:
                self.wanted = False
                try:
                    self.reloads.put(self.load())
                except Exception as error:
                    self.reloads.put(str(error))
            before = now


def _stamps(paths: list[Path]) -> dict[Path, _Stamp]:
    stamps: dict[Path, _Stamp] = dict.fromkeys(paths)
    for path in stamps:
        try:
            status = path.stat()
        except OSError:
            continue
        stamps[path] = status.st_mtime_ns, status.st_size, status.st_ino
    return stamps


def _load_models(paths: set[Path], loaded: list[Model]) -> dict[Path, Model | SigmaspecError]:
    """Load each file once. Files with the same content, now or before, share one model."""
    by_hash = {model.hash: model for model in loaded}
    models: dict[Path, Model | SigmaspecError] = {}
    for path in paths:
        try:
            model = load_model(path)
            models[path] = by_hash.setdefault(model.hash, model)
        except SigmaspecError as error:
            models[path] = error
    return models


def _tables(config: InstrumentConfig) -> dict[str | None, InstrumentConfig | ProductConfig]:
    """Return the table that names the model of each product, and of the instrument itself."""
    return dict([(None, config)] * bool(config.model) + list(config.products.items()))


def _identity(name: str, config: InstrumentConfig, model: Model | SigmaspecError) -> Station:
    """Check an instrument's classifier. Its ``config`` has the model and products that it implies.

    Without a model of its own, the instrument is served by the classifier. Without a table of
    products, each class is one.
    """
    if isinstance(model, SigmaspecError):
        raise model
    path = str(config.identity)
    profile = config.profile if config.profile in model.instruments else name
    if not model.classes:
        raise SigmaspecError(f"{path} is no classifier; make one with 'sigmaspec fit identify'")
    if profile not in model.instruments:
        raise SigmaspecError(
            f"{path} doesn't know instrument '{profile}', only "
            f"{', '.join(model.instruments)}; add it with 'sigmaspec transfer', or fit it with "
            f"--instrument {profile}"
        )
    known = set(map(sample_key, model.classes))
    if strangers := [product for product in config.products if sample_key(product) not in known]:
        raise SigmaspecError(
            f"{path} has no class for the product '{strangers[0]}'; fit it with samples of that "
            f"too, or name the product as one of: {', '.join(model.classes)}"
        )
    if not config.products:
        table = ProductConfig(model=config.model or path, specifications=config.specifications)
        implied = {"model": table.model, "products": dict.fromkeys(model.classes, table)}
        config = config.model_copy(update=implied)
    return Station(name, config, model, profile, path=path)


def _with_old_model(old: Station | None, config: InstrumentConfig) -> Station | None:
    """Give new settings the model that has been serving, unless the fault is in them."""
    if old:
        with suppress(SigmaspecError):
            new = _station(old.name, old.product, config, old.model)
            if (new.path, new.profile) == (old.path, old.profile):
                return new
    return None


def _station(
    name: str, product: str | None, config: InstrumentConfig, model: Model | SigmaspecError
) -> Station:
    """Check a table against its model. A message begins with the rest of its key."""
    if isinstance(model, SigmaspecError):
        raise SigmaspecError(f".model: {model}")
    table = _tables(config)[product]
    profile = next(each for each in (table.profile, config.profile, name) if each is not None)
    if profile not in model.instruments:
        raise SigmaspecError(
            f"{'' if table.profile is None else '.profile'}: {table.model} doesn't know "
            f"instrument '{profile}', only {', '.join(model.instruments)}; add it with "
            f"'sigmaspec transfer', or borrow a calibration with profile = \"{model.instrument}\""
        )
    station = Station(name, config, model, profile, product, str(table.model))
    for check, settings in config.checks.items():
        if config.product_of(check) == product:
            station.by_property(settings.values, f"checks.{check}.values")
            station.by_property(settings.tolerances, f"checks.{check}.tolerances")
    limits = station.by_property(table.specifications, "specifications")
    return replace(station, specifications=limits)
