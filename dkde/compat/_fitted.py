"""What dkde's own scikit-learn estimators share: one attribute holds the whole fit, and is pickled as plain values."""

from __future__ import annotations

from typing import Any, ClassVar

_PICKLE_VERSION = 4


class HoldsFit:
    """A mixin that must come before `BaseEstimator`."""

    _fit_attribute: ClassVar[str]  # pickles hold this name, so it must not change
    _fit_from_state: ClassVar[Any]  # a static method that undoes the fit's ``state()``

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._fit_attribute)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        name = self._fit_attribute
        if name in state:
            state[name] = {"version": _PICKLE_VERSION, **state[name].state()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        name = self._fit_attribute
        if name in state:
            if state[name]["version"] > _PICKLE_VERSION:
                raise ValueError("the pickle is from a newer release of dkde; upgrade dkde")
            setattr(self, name, self._fit_from_state(state[name]))
