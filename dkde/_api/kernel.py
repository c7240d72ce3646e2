"""The calls that need one kernel and one bandwidth for all the points."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import slices
from .._core.density import Density
from .._core.model import Model
from .._data.inputs import as_points
from .._data.tables import column_numbers
from .._options.hints import ColumnChoice, KernelLike
from .._options.kernels import as_kernel
from .arguments import choose_bandwidth
from .estimator import Estimator


class OneKernel(Estimator):
    """An estimator whose points all have the same kernel."""

    def _describe(self) -> dict[str, Any]:
        value = self._density.bandwidth.value
        is_number = value.size == 1 and value.ndim < 2
        shown = f"{value.item():.4g}" if is_number else f"<{'x'.join(map(str, value.shape))} array>"
        return {"n": len(self), "d": self.dims, "bandwidth": shown, "kernel": repr(self.kernel)} | super()._describe()

    @property
    def bandwidth(self) -> float | np.ndarray:
        """The bandwidth in use: a float, one value for each dimension, or a covariance matrix."""
        return self._density.bandwidth.public

    @property
    def kernel(self) -> str:
        """The kernel's name, or ``"callable"``."""
        return self._density.kernel.name

    @property
    def min_density(self) -> float:
        """The mean kernel value below which the error allowed stops shrinking."""
        return self._density.settings.min_density

    @property
    def method(self) -> str:
        """The method that was asked for. `explain` tells which one answers."""
        return self._density.settings.method

    def set_params(
        self,
        *,
        bandwidth: ArrayLike | str | None = None,
        kernel: KernelLike | None = None,
        eps: float | None = None,
        delta: float | None = None,
        min_density: float | None = None,
    ) -> Self:
        """Change settings. What has been built is kept where it still suits them.

        Parameters
        ----------
        bandwidth, kernel, eps, delta, min_density : optional
            As in the constructor. A bandwidth rule is applied to the points stored now.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0).set_params(kernel="tophat", bandwidth=0.5).query(0.1)
        0.5
        """
        accuracy: dict[str, Any] = {"eps": eps, "delta": delta, "min_density": min_density}
        new_kernel = None if kernel is None else as_kernel(kernel)

        def apply() -> None:
            model = self._density.model()
            settings = dataclasses.replace(model.settings, **{k: v for k, v in accuracy.items() if v is not None})
            model = model._replace(kernel=new_kernel or model.kernel, settings=settings)
            if bandwidth is not None:
                model = model._replace(
                    bandwidth=choose_bandwidth(bandwidth, model.snapshot, model.kernel, model.columns, model.domain)
                )
            density = Density(model, old=self._density)
            density.planner.prepare()
            self._gate.shut()
            self._density = density

        self._lock.write(apply)
        return self

    def _derive(self, edit: Callable[[Model], Model]) -> Self:
        def model() -> Model:
            self._density.require_points()
            return self._density.model()

        other = object.__new__(type(self))
        other._open(edit(self._lock.read(model)))
        return other

    def marginal(self, columns: ColumnChoice) -> Self:
        """Return a new estimator over some columns, for the Gaussian kernel. It has no window or `min_density`.

        Parameters
        ----------
        columns : int, name, or a list of them

        Returns
        -------
        An estimator of this class

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([[0.0, 5.0]], 1.0).marginal(1).pdf(5.0), 3)
        0.399
        """
        kept = column_numbers(columns, self._density.columns, self.dims, "columns")
        return self._derive(lambda model: slices.marginal(model, kept))

    def conditional(self, given: Mapping[Hashable, float]) -> Self:
        """Return a new estimator over the other columns, given some columns' values. It is otherwise as `marginal`.

        A point whose kernel at the given values is under 1e-308 of the largest gets no weight. So the result is right
        only down to that share of its peak, which matters only to `logpdf` in a far tail.

        Parameters
        ----------
        given : dict
            From a column's number or name to its value.

        Returns
        -------
        An estimator of this class

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([[0.0, 0.0], [9.0, 4.0]], 1.0).conditional({0: 9.0}).quantile(0.5), 3)
        4.0
        """
        if not hasattr(given, "keys") or not len(given):
            raise ValueError(f"given is {given!r}; a dict from one column or more to its value is accepted")
        columns = column_numbers(list(given.keys()), self._density.columns, self.dims, "given")
        values = as_points([[value for _, value in given.items()]], "given", len(columns), np.float64)[0][0]
        return self._derive(lambda model: slices.conditional(model, columns, values))
