"""A configuration with its models loaded, and a watch on the files that they came from."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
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
        """Return settings by the model's names of the properties: ``fat`` stands for ``fat (%)``.

        ``place`` is their key in the configuration, for messages.
        """
        names, found = self.properties, {}
        headings = References(np.empty((0, len(names))), names, [], source=self.path)
        for key, setting in settings.items():
            try:
                (column,) = headings.columns([key])
            except SigmaspecError as error:
                raise SigmaspecError(f".{place}.{key}: {error}") from error
            # Only the unit may be left out. Case and spacing must be exact, as in every other key.
            if column is None or (key not in names and sample_key(key) in map(sample_key, names)):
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
    """Return the names of a result's predictions. A classifier has one, however many classes."""
    return ["probability"] if model.classes else model.properties


Stations = dict[str, dict[str | None, Station]]
"""By instrument and then by product. The product None is the instrument's own model."""


@dataclass(frozen=True, eq=False)
class Plant:
    """A configuration, with the models that it names.

    ``problems`` says, by instrument, why its model file was refused and the old model still serves.
    """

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

    @property
    def with_identities(self) -> list[Station]:
        """Every station, and the classifier that checks it."""
        return [each for own in self.every_station for each in (own, own.identity) if each]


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
        old = serving.stations if serving else {}
        models = _load_models(paths, serving.with_identities if serving else [])
        problems: dict[str, str] = {}
        stations = {
            name: self._stations(name, settings, models, old.get(name, {}), problems)
            for name, settings in config.instruments.items()
        }
        completed = {name: next(iter(own.values())).config for name, own in stations.items()}
        config = config.model_copy(update={"instruments": completed})
        plant, self.latest = Plant(self._path, config, stations, problems), config
        for path, model in models.items():
            if self._keep_models and isinstance(model, Model):
                self._keep(plant.database, path, model)
        return plant

    def _stations(
        self,
        name: str,
        config: InstrumentConfig,
        models: dict[Path, Model | SigmaspecError],
        old: dict[str | None, Station],
        problems: dict[str, str],
    ) -> dict[str | None, Station]:
        """Return an instrument's stations, and note in ``problems`` why one keeps its old model."""

        def serve(
            make: Callable[..., Station], file: str, before: Station | None, key: str
        ) -> Station:
            try:
                return make(models[self._path.parent / file])
            except SigmaspecError as error:
                key = "" if str(error).startswith(".checks.") else key
                problems[name] = f"{self._path}: instruments.{name}{key}{error}"
                # Try the old model with the new settings. That fails too if the fault is in the
                # settings.
                with suppress(SigmaspecError):
                    if (
                        before
                        and before.path == file
                        and (kept := make(before.model)).profile == before.profile
                    ):
                        return kept
                raise SigmaspecError(problems[name]) from error

        identity, stations = None, {}
        if config.identity:
            before = next((each.identity for each in old.values()), None)
            identity = serve(
                partial(_identity, name, config), config.identity, before, ".identity: "
            )
            config = identity.config
        for product, table in _tables(config).items():
            make = partial(_station, name, product, config)
            key = f".products.{product}" if product else ""
            station = serve(make, str(table.model), old.get(product), key)
            stations[product] = self._checked_by(station, identity) if identity else station
        return stations

    def _checked_by(self, station: Station, identity: Station) -> Station:
        """Give a station its classifier, unless the two have as many channels on other axes.

        A message with no axis would then fit both, and be misread by one.
        """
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


def _load_models(paths: set[Path], loaded: list[Station]) -> dict[Path, Model | SigmaspecError]:
    """Load each file once. Files with the same content, now or before, share one model."""
    by_hash = {each.model.hash: each.model for each in loaded}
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


def _station(
    name: str, product: str | None, config: InstrumentConfig, model: Model | SigmaspecError
) -> Station:
    """Check a table against its model. The caller puts the table's key before each error."""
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
