"""From what a fit's objective returns, to its residuals and its value."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lipray.models.losses import Loss
from lipray.results.plain import short_repr
from lipray.space.parameters import Array

MAX_RESIDUALS = 1_000_000


@dataclass(frozen=True, eq=False)
class Misfit:
    """It travels to the workers with each job.

    Attributes:
        data: with NaN for a missing measurement, and no axis of length 1. Without any, the objective returns residuals.
        sigma: a number, or an array of the data's shape.
        columns: the names of the data's columns, if they have any.
    """

    loss: Loss = field(default_factory=Loss)
    data: Array | None = None
    sigma: Array | float | None = None
    columns: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """Where the array is, in a dict that also has metrics."""
        return "residuals" if self.data is None else "fitted"

    def residuals(self, returned: Any) -> Array:
        """A flat copy, without the missing measurements.

        A 0 in their place would count as a perfect fit. This way, a mask that changes fails the trial by its length.
        """
        array = self._array(returned)
        sigma = 1.0 if self.sigma is None else self.sigma
        with np.errstate(all="ignore"):
            if self.data is None:
                return np.asarray(array.compressed() / sigma)
            if (fitted := squeezed(array.filled(np.nan))).shape != self.data.shape:
                raise TypeError(
                    f"The model returned {shape_in_words(fitted)}, and the data have {shape_in_words(self.data)}. "
                    "Return its value at each measurement, the missing ones too."
                )
            return np.asarray(((fitted - self.data) / sigma)[~np.isnan(self.data)])

    def value(self, residuals: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.square(self.loss.softened(residuals)).sum())

    def indices(self, chosen: np.ndarray) -> tuple[Any, ...]:
        """Where the `chosen` residuals stand in the data: numbers, or with several dimensions, tuples of them."""
        if self.data is None:
            return tuple(np.flatnonzero(chosen).tolist())
        indices = np.argwhere(~np.isnan(self.data))[chosen].tolist()
        return tuple(index[0] if len(index) == 1 else tuple(index) for index in indices)

    def _array(self, returned: Any) -> np.ma.MaskedArray:
        names = [str(name) for name in getattr(returned, "columns", ())]
        try:
            array = real_array(returned)
        except TypeError:
            subject = "Residuals" if self.data is None else "A model's result"
            raise TypeError(
                f'{subject} must be an array of real numbers, or a dict with "{self.key}", not {short_repr(returned)}. '
                "Join several arrays, or the two parts of complex numbers, with numpy.concatenate."
            ) from None
        if not 1 <= array.size <= MAX_RESIDUALS:
            raise TypeError(f"A fit takes from 1 to {MAX_RESIDUALS:,} residuals, not {array.size:,}.")
        is_same_table = len(set(names)) > 1 and sorted(set(names)) == sorted(self.columns)
        return array[:, [names.index(name) for name in self.columns]] if is_same_table else array


def real_array(numbers: Any) -> np.ma.MaskedArray:
    """From an array of any library. Anything but real numbers is a TypeError."""
    if hasattr(numbers, "detach"):  # a tensor, which may need gradients or be on a GPU
        numbers = numbers.detach().cpu().tolist()
    try:
        if hasattr(numbers, "isna"):  # pandas has a missing value of its own
            numbers = np.where(numbers.isna(), np.nan, numbers.to_numpy())
        array = np.ma.asarray(numbers)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return np.ma.masked_array(array.filled(0).astype(float), array.mask)
    except ValueError:
        raise TypeError from None


def squeezed(array: Array) -> Array:
    """A column and a row of the same numbers are alike."""
    return np.atleast_1d(array.squeeze())


def shape_in_words(array: Array) -> str:
    return f"{' × '.join(f'{length:,}' for length in array.shape)} number{'' if array.size == 1 else 's'}"
