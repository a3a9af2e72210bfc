"""The density algebra again, in exact arithmetic, to check the numerical one against.

The numerical algebra keeps poles and zeros, finds roots and integrates by quadrature. This one
keeps partial fractions over a number field and takes residues, so the two share no formula.
`compare` says how far apart their results are. Importing this package loads SymPy.
"""

from ratdens.symbolic.comparison import Discrepancy, compare
from ratdens.symbolic.density import ExactDensity
from ratdens.symbolic.functions import compose

__all__ = ["Discrepancy", "ExactDensity", "compare", "compose"]
