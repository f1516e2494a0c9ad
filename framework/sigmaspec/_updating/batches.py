"""Says which of an instrument's samples count as one batch.

Values from one day or one run share an error, so a dozen of them say little more about the next
batch than one does. Where the user names no batches, samples that come in one update are presumed
to be one batch, since nothing shows that they aren't.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._data.batches import validation_blocks
from .._data.dataset import Dataset

_PRESUMED = "unnamed batch "
# A longer delivery is presumed to span several batches. Without such a limit, no number of values
# in one file could narrow an error bar. The largest days of the public milk data have 27 values.
_LONGEST = 30


def labelled(data: Dataset, update: int) -> Dataset:
    """Label the samples of update number ``update`` with presumed batches, if they have none."""
    if data.batches is not None:
        return data
    count = len(data.spectra.values)
    parts = np.arange(count) * -(-count // _LONGEST) // max(count, 1)
    labels = [f"{_PRESUMED}{update}.{part + 1}" for part in parts.tolist()]
    return replace(data, batches=np.array(labels, dtype=object))


def named(data: Dataset) -> Array:
    """Mark the samples whose batch the user named."""
    assert data.batches is not None
    return np.array([not label.startswith(_PRESUMED) for label in data.batches], dtype=bool)


def in_blocks(data: Dataset) -> bool:
    """Whether a calibration set is validated by batches, or by stretches of time."""
    X = data.spectra.values
    return validation_blocks(X, data.references, data.groups, data.batches) is not None


def batches_matter(calibration: Dataset, samples: Dataset) -> bool:
    """Whether the user named batches, or the calibration set was itself validated in blocks."""
    return bool(named(samples).any()) or in_blocks(calibration)
