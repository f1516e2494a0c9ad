"""Works out how well a model does on its calibration samples."""

from dataclasses import dataclass

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._model.model import Model
from .._validation.cross_validation import Validation, candidate_ranks, cross_validate

# How many ranks beyond the model's own are tried.
_MORE_RANKS = 5


@dataclass(frozen=True, eq=False)
class Assessment:
    """``fitted`` holds the calibration samples' own results, and ``prepared`` their data.

    ``validation`` is None where the method can't be cross-validated, for the reason ``why_not``.
    ``chosen`` is the place of the model's own rank in it.
    """

    prepared: Dataset
    fitted: Evaluation
    validation: Validation | None = None
    chosen: int = 0
    why_not: str = ""

    @property
    def predictions(self) -> Array:
        """Held-out predictions if there are any, and else the fitted ones."""
        return self.validation.predictions[self.chosen] if self.validation else self.fitted.values


def assess(model: Model) -> Assessment:
    """Evaluate the calibration samples, and cross-validate in ten folds."""
    calibration, spectra = model.calibration, model.template()
    if not len(spectra.values):
        raise SigmaspecError("this model holds no calibration data; build it with fit_model")
    data, fitted = calibration.prepared(), model.evaluate(spectra.values, spectra.sd)
    if data.references is None:
        return Assessment(data, fitted, why_not="the calibration has no reference values")
    rank, ranks = getattr(calibration.estimator, "n_components", None), None
    try:
        if isinstance(rank, int) and data.spectra.values.ndim == 2:
            ranks = sorted({rank, *(k for k in candidate_ranks(data) if k <= rank + _MORE_RANKS)})
        validation = cross_validate(calibration.estimator, data, ranks)
    except ValueError as error:
        return Assessment(data, fitted, why_not=str(error))
    return Assessment(data, fitted, validation, validation.ranks.index(rank) if ranks else 0)
