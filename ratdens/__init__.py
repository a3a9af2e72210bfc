"""An exact algebra of rational probability densities."""

from ratdens.density import RationalDensity
from ratdens.errors import AccuracyError
from ratdens.families import cauchy, mixture, student_t

__all__ = ["AccuracyError", "RationalDensity", "cauchy", "mixture", "student_t"]
