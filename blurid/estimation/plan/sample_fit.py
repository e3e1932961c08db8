"""A quick fit of one band on a sample."""

import math

import torch
from torch import Tensor

from blurid.estimation.corrections.residuals import BIN, Residuals
from blurid.estimation.equations import Equations, moments_of
from blurid.estimation.solve.priors import rough_kernel
from blurid.estimation.solve.problem import Problem
from blurid.runtime.caching import cached
from blurid.runtime.devices import upload

_LEAST_EQUATIONS = 8  # For each tap.


class SampleFit:
    """One band's fit on some equations. Its `problem` may be on a GPU, and all else is not."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.problem = Problem(moments_of([equations]))

    @cached
    def h(self) -> Tensor:
        """The kernel between the images in their `Units`, lightly smoothed."""
        x_factor, y_factor = self.problem.factors
        size = self.equations.footprint.size
        return rough_kernel(self.problem, size).view(size).mul(x_factor / y_factor).cpu()

    @property
    def intercept(self) -> float:
        means = self.problem.means.cpu()
        return float(means[-1] - means[:-1] @ self.h.flatten())

    @property
    def noise(self) -> float:
        """The variance of the residuals, in the blurred image's `Units`."""
        return self.problem.noise * self.problem.variances[1]

    @cached
    def chance(self) -> float:
        """The share of the residual that one more tap takes off by chance, if it is broad."""
        residuals = Residuals(self.equations, self.h, self.intercept)
        white = self.equations.weights is not None  # Its outliers would pass for redness.
        return (1.0 if white else residuals.redness()) / self.problem.count

    def gain_over(self, h: Tensor) -> float:
        """By what share of its own misfit the kernel `h` misses these equations more."""
        x_factor, y_factor = self.problem.factors
        both = torch.stack([h.double(), self.h]).flatten(1) * (y_factor / x_factor)
        theirs, mine = self.problem.data.misfit(upload(both, self.equations.fitted_on)).tolist()
        return float(theirs - mine) / (self.problem.noise * self.problem.count)


def least_equations(equations: Equations) -> int:
    """With fewer, a fit follows the noise and cannot judge bins."""
    return max(_LEAST_EQUATIONS * math.prod(equations.footprint.size), 16 * BIN**2)
