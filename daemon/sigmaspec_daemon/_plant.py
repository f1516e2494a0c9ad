"""A configuration with its models loaded, and a watch on the files that they came from."""

import queue
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sigmaspec import Model, SigmaspecError, load_model

from ._config import Config, InstrumentConfig, read_config

_Stamp = tuple[int, int, int] | None


@dataclass(frozen=True, eq=False)
class Station:
    """An instrument, and what serves it. ``profile`` is the instrument as its model knows it."""

    name: str
    config: InstrumentConfig
    model: Model
    profile: str


@dataclass(frozen=True, eq=False)
class Plant:
    """All that a configuration names. ``problems`` holds, by instrument, why a model is kept."""

    path: Path
    config: Config
    stations: dict[str, Station]
    problems: dict[str, str]

    @property
    def database(self) -> Path:
        return self.path.parent / self.config.database


class PlantLoader:
    """Loads a plant, and loads it again in a thread of its own when asked or when files change.

    ``serving`` is the plant that the monitor has taken, which needn't be the last one loaded.
    """

    def __init__(self, path: Path) -> None:
        self.reloads: queue.SimpleQueue[Plant | str] = queue.SimpleQueue()
        self.wanted = False
        self.serving: Plant | None = None
        self._path = path
        self._stamps: dict[Path, _Stamp] = {}
        self._stopped = threading.Event()

    def load(self) -> Plant:
        """Read everything. An instrument keeps its model if the file has turned bad."""
        serving = self.serving
        self._stamps = _stamps([self._path, *self._stamps])
        config = read_config(self._path)
        if serving and config.database != serving.config.database:
            raise SigmaspecError(f"{self._path}: database has changed; restart the monitor")
        paths = {name: self._path.parent / each.model for name, each in config.instruments.items()}
        self._stamps = {self._path: self._stamps[self._path]} | _stamps(list(paths.values()))
        old = serving.stations if serving else {}
        models = _load_models(set(paths.values()), [station.model for station in old.values()])
        stations, problems = {}, {}
        for name, settings in config.instruments.items():
            try:
                stations[name] = _station(name, settings, models[paths[name]])
            except SigmaspecError as error:
                problems[name] = f"{self._path}: instruments.{name}{error}"
                if not (kept := _with_old_model(old.get(name), settings)):
                    raise SigmaspecError(problems[name]) from error
                stations[name] = kept
        return Plant(self._path, config, stations, problems)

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


def _with_old_model(old: Station | None, config: InstrumentConfig) -> Station | None:
    """Give new settings the model that has been serving, unless the fault is in them."""
    if old and (old.config.model, old.config.profile) == (config.model, config.profile):
        with suppress(SigmaspecError):
            return _station(old.name, config, old.model)
    return None


def _station(name: str, config: InstrumentConfig, model: Model | SigmaspecError) -> Station:
    """Check an instrument against its model. A message begins with the rest of its key."""
    if isinstance(model, SigmaspecError):
        raise SigmaspecError(f".model: {model}")
    profile = name if config.profile is None else config.profile
    if profile not in model.instruments:
        raise SigmaspecError(
            f"{'' if config.profile is None else '.profile'}: {config.model} doesn't know "
            f"instrument '{profile}', only {', '.join(model.instruments)}; add it with "
            f"'sigmaspec transfer', or borrow a calibration with profile = \"{model.instrument}\""
        )
    for key in config.specifications:
        if key not in model.properties:
            raise SigmaspecError(
                f".specifications.{key}: {config.model} has no such property; "
                f"choose from: {', '.join(model.properties)}"
            )
    return Station(name, config, model, profile)
