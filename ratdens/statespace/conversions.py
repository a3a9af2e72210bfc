"""The six conversions among a density's factor K, summand Z and spectral density.

On the imaginary axis the density is K K* = Z + Z*. None of these functions normalizes it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ratdens.errors import AccuracyError
from ratdens.statespace._roots import find_roots, realize_factor
from ratdens.statespace._spectrum import ACCURACY, Spectrum, inaccurate
from ratdens.statespace._system import System, eigenvalues, evaluate, probes
from ratdens.statespace.positive_real import Phase, check_phase, gramian, minimal_pencil
from ratdens.statespace.realization import Known, Realization
from ratdens.statespace.summands import checked_summand

_LOSSLESS = 1e-10


def _summand_of(spectrum: Spectrum, system: System) -> Known:
    """What is known of a summand computed in the spectrum's frame, once its values are checked."""
    x = probes(eigenvalues(system.A))
    expected, found = spectrum.values(x)[0], 2 * evaluate(system, 1j * x).ravel().real
    if not (error := np.abs(found - expected).max() / np.abs(expected).max()) < ACCURACY:
        raise inaccurate("the summand", error)
    return replace(spectrum.function._known, codegree=1, density_codegree=spectrum.codegree)


def factor_to_summand(factor: Realization, *, codegree: int | None = None) -> Realization:
    """The summand (A, P C*, C) of K K*, with P from a Lyapunov equation (appendix A.3).

    Args:
        factor: A stable, strictly proper scalar function K.
        codegree: That of the density, if it should not be read from the matrices.
    """
    spectrum = Spectrum.of(factor, "factor", codegree)
    factor, frame = spectrum.function, spectrum.frame
    A, B, C, D = frame.system
    if (eigenvalues(A).real > 0).any():
        if (reduced := factor.minimal()) is not factor:
            return factor_to_summand(reduced, codegree=codegree)
        raise ValueError("the factor is unstable: it has a pole in the right half plane")
    M = gramian(A, B) @ C.conj().T
    known = _summand_of(spectrum, System(A, M, C, D))
    M = frame.weights[:, None] * M * frame.gain * (frame.gain / frame.scale) * frame.gain
    return Realization._of(System(factor.A, M, factor.C, D), _recast(known, "factor", "summand"))


def _recast(known: Known, role: str, new_role: str) -> Known:
    """The same density's roots, now behind another of its functions."""
    if known.role == role:
        return replace(known, role=new_role)
    return replace(known, role=None, roots=None)


def factor_to_spectral_density(factor: Realization) -> Realization:
    """K K*, as a series connection of twice the order."""
    factor = Spectrum.of(factor, "factor").function
    known = replace(factor._known, codegree=2 * factor.codegree, density_codegree=None)
    product = factor * factor.adjoint()
    return Realization._of(product._system, _recast(known, "factor", "spectral density"))


def summand_to_spectral_density(
    summand: Realization, *, codegree: int | None = None
) -> Realization:
    """Z + Z*, as a parallel connection of twice the order.

    The result remembers its co-degree, so its values far out do not cancel to nothing.
    """
    summand = checked_summand(summand, codegree)
    known = replace(summand._known, codegree=summand._known.density_codegree, density_codegree=None)
    total = summand + summand.adjoint()
    return Realization._of(total._system, _recast(known, "summand", "spectral density"))


def summand_to_factor(
    summand: Realization, *, phase: Phase = "minimum", codegree: int | None = None
) -> Realization:
    """The minimum- or maximum-phase factor, by the positive real lemma (section 3.3).

    It shares A and C with the summand's minimal part where that costs no accuracy. Otherwise it is
    a cascade of the pencil's zeros; `positive_real_lemma` always shares them.

    Args:
        summand: A stable Z with Z + Z* nonnegative and integrable on the imaginary axis.
        phase: "minimum" for zeros in the left half plane, "maximum" for the right.
        codegree: That of Z + Z*, if it should not be read from the matrices.
    """
    pencil = minimal_pencil(summand, phase, codegree)
    try:
        return pencil.solution(phase, _LOSSLESS).factor
    except AccuracyError:
        return realize_factor(pencil.spectrum.restored(pencil.factor), mirrored=phase == "maximum")


def spectral_density_to_summand(
    density: Realization, *, codegree: int | None = None
) -> Realization:
    """The stable part, by an ordered Schur form and a Sylvester equation (appendix A.4).

    Args:
        density: A function that is nonnegative and integrable on the imaginary axis.
        codegree: Its co-degree, if that should not be read from the matrices.
    """
    spectrum = Spectrum.of(density, "spectral density", codegree)
    spectrum.check_sign()
    F, G, H, D = spectrum.frame.system
    triangle, basis, order = linalg.schur(F, output="complex", sort="lhp")
    A, coupling = triangle[:order, :order], triangle[:order, order:]
    shear = linalg.solve_sylvester(A, -triangle[order:, order:], coupling)
    M = np.hstack([np.eye(order), shear]) @ basis.conj().T @ G
    system = System(A, M, H @ basis[:, :order], D)
    known = _recast(_summand_of(spectrum, system), "spectral density", "summand")
    return Realization._of(spectrum.frame.restored(system), known)


def spectral_density_to_factor(
    density: Realization, *, phase: Phase = "minimum", codegree: int | None = None
) -> Realization:
    """A factor in cascade form, from the poles and the staircase form's zeros on one side.

    The way through the summand gives the same function, but cancels in the tails on the way.

    Args:
        density: A function that is nonnegative and integrable on the imaginary axis.
        phase: "minimum" for zeros in the left half plane, "maximum" for the right.
        codegree: Its co-degree, if that should not be read from the matrices.
    """
    check_phase(phase)
    roots = find_roots(density, "spectral density", codegree)
    return realize_factor(roots, mirrored=phase == "maximum")
