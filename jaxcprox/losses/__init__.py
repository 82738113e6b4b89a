"""Losses of a linear model. They are ordinary objectives, whose structure solvers may use."""

from .base import Loss
from .huber import Huber
from .least_squares import LeastSquares
from .logistic import Logistic
from .multinomial import Multinomial
from .poisson import Poisson

LinearLoss = Loss
"""Its name before it was public."""

__all__ = ["Huber", "LeastSquares", "LinearLoss", "Logistic", "Loss", "Multinomial", "Poisson"]
