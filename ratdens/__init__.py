"""An exact algebra of rational probability densities."""

from ratdens.density import RationalDensity
from ratdens.families import cauchy, student_t

__all__ = ["RationalDensity", "cauchy", "student_t"]
