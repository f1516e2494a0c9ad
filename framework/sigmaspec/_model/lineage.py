"""The record of an update."""

from dataclasses import dataclass

from .._arrays import Array


@dataclass(frozen=True, eq=False)
class Revision:
    """What one ``update_model`` did. A model's ``lineage`` lists them, oldest first.

    Attributes
    ----------
    parent : str or None
        The hash of the model that was updated, if it had been saved or loaded.
    date : str
        When, in UTC.
    samples : dict of list of str
        The names of the samples that were added, by instrument.
    left_out : list of str
        The values and spectra that were kept out, each with the reason.
    actions : dict of list of str
        What was done for each property, by instrument.
    before, after : dict of array of shape (n_properties,)
        The expected error of the parent and of the new model, by instrument: the root mean square
        error on samples like the new ones, in the property's units.

    Examples
    --------
    >>> from sigmaspec import fit_model, update_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = fit_model(MLPCR(3), simulated_dataset())
    >>> (revision,) = update_model(model, simulated_dataset(seed=1).take([0, 2, 4])).lineage
    >>> revision.samples
    {'primary': ['s0', 's2', 's4']}
    >>> revision.actions["primary"]
    ['left alone', 'left alone', 'left alone']
    """

    parent: str | None
    date: str
    samples: dict[str, list[str]]
    left_out: list[str]
    actions: dict[str, list[str]]
    before: dict[str, Array]
    after: dict[str, Array]

    def summary(self) -> dict[str, str]:
        """Return labelled lines on the parent and the samples."""
        lines = {"parent": self.parent or "not saved", "date": self.date}
        for instrument, names in self.samples.items():
            lines[f"added on {instrument}"] = f"{len(names)} ({', '.join(names)})"
        return lines | {"kept out": "; ".join(self.left_out) or "none"}

    def table(self, properties: list[str]) -> tuple[list[str], list[list[str | float]]]:
        """Return the headings, and a row for each instrument and each of the ``properties``."""
        header = ["instrument", "property", "expected error before", "after", "action"]
        return header, [
            [instrument, name, float(before), float(after), action]
            for instrument, actions in self.actions.items()
            for name, before, after, action in zip(
                properties, self.before[instrument], self.after[instrument], actions, strict=True
            )
        ]
