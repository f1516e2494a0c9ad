"""Measurements and reference values, as files hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from .._arrays import Array


@dataclass(frozen=True, eq=False)
class Spectra:
    """Named measurements: ``values`` is (samples, channels) or (samples, rows, channels).

    ``axis`` and ``row_axis`` keep the order of the file. ``unit`` is that of the axis: None if
    the file doesn't say, and ``"channel"`` if it has no axis and channels are merely counted.
    ``sd`` is shaped like ``values``. ``labels`` holds text columns by heading, and ``source``
    is the file's name, for messages. ``channels`` names the channels where a file heads them
    with words.
    """

    values: Array
    axis: Array
    samples: list[str]
    unit: str | None = None
    row_axis: Array | None = None
    sd: Array | None = None
    labels: dict[str, list[str]] = field(default_factory=dict)
    source: str = "the spectra"
    channels: list[str] | None = None

    def take(self, rows: Sequence[int] | Array) -> Self:
        """Return the samples at the given positions."""
        rows = list(rows)
        return replace(
            self,
            values=self.values[rows],
            samples=[self.samples[row] for row in rows],
            sd=None if self.sd is None else self.sd[rows],
            labels={name: [column[row] for row in rows] for name, column in self.labels.items()},
        )


@dataclass(frozen=True, eq=False)
class References:
    """Reference values: ``values`` is (samples, properties), NaN where one is absent."""

    values: Array
    properties: list[str]
    samples: list[str]
    labels: dict[str, list[str]] = field(default_factory=dict)
    source: str = "the references"
