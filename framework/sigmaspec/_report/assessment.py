"""Works out how well a model does on its calibration samples."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._model.calibration import Calibration
from .._model.model import Model
from .._registry.loading import log
from .._validation.cross_validation import held_out
from .._validation.ranks import candidate_ranks
from .._validation.results import Validation

# The plot of error against rank goes _MORE_RANKS beyond the model's own. Where each rank costs a
# fit, it has only _NEIGHBOURS on either side.
_MORE_RANKS = 5
_NEIGHBOURS = 1


@dataclass(frozen=True, eq=False)
class Assessment:
    """``fitted`` holds the calibration samples' own results, and ``prepared`` their data.

    ``validation`` is of the model as it is; it is None where that can't be cross-validated, for
    the reason ``why_not``. ``by_rank`` compares other ranks, if the method has any.
    """

    prepared: Dataset
    fitted: Evaluation
    validation: Validation | None = None
    by_rank: Validation | None = None
    why_not: str = ""

    @property
    def predictions(self) -> Array:
        """Held-out predictions if there are any, and else the fitted ones."""
        return self.validation.predictions[0] if self.validation else self.fitted.values


def assess(model: Model) -> Assessment:
    """Evaluate the calibration samples, and cross-validate in ten folds."""
    calibration, spectra = model.calibration, model.template()
    if not len(spectra.values):
        raise SigmaspecError("this model holds no calibration data; build it with fit_model")
    data, fitted = calibration.prepared(), model.evaluate(spectra.values, spectra.sd)
    if data.references is None or model.properties != data.properties:
        return Assessment(data, fitted, why_not="the calibration predicts no reference values")
    try:
        values = calibration.cross_evaluate().values
        if not np.isfinite(values).any():
            raise SigmaspecError("no sample can be spared")
    except ValueError as error:
        return Assessment(data, fitted, why_not=str(error))
    validation = Validation([None], values[None], data.references)
    try:
        return Assessment(data, fitted, validation, _by_rank(calibration))
    except ValueError as error:
        log.warning("warning: other ranks can't be compared: %s", error)
        return Assessment(data, fitted, validation)


def _by_rank(calibration: Calibration) -> Validation | None:
    data, rank = calibration.prepared(), getattr(calibration.estimator, "n_components", None)
    if not isinstance(rank, int) or data.spectra.values.ndim != 2 or data.references is None:
        return None
    low, high = rank - _NEIGHBOURS, rank + _NEIGHBOURS
    # A small calibration can afford every rank.
    if calibration.estimator.has_nested_ranks(data) or data.spectra.values.size * rank < 1e5:
        low, high = 1, rank + _MORE_RANKS
    ranks = sorted({rank, *(k for k in candidate_ranks(data) if low <= k <= high)})
    return Validation([*ranks], held_out(calibration, ranks, data.folds()), data.references)
