"""Losses of a linear model. They are ordinary objectives, whose structure solvers may use."""

from .base import LinearLoss
from .least_squares import LeastSquares
from .logistic import Logistic

__all__ = ["LeastSquares", "LinearLoss", "Logistic"]
