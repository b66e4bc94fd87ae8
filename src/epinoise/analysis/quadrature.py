"""Means under the stationary laws of diffusions on a line and on a circle.

Both laws are steady solutions of the Fokker-Planck equation, 0 = -(f p)' + (v p)''/2, for the
drift f and the variance v. On a line it integrates in closed form. On a circle it is solved for
Fourier coefficients.
"""

from collections.abc import Callable

import numpy as np

from epinoise.ode.rates import sup_norm

_NODES = 4001  # on each side of the centre; they trade time against digits
# How far the nodes reach: in widths of the peak for a signed state, and else in ln X.
_SIGNED_REACH, _LOG_REACH = 1e8, 300
_UNDERFLOW = 650  # a density that is lower than at the centre by this logarithm is nearly no float
_NEGLIGIBLE_TAIL = 1e-11  # the share of the integral that the outermost node may hold
_HARMONICS = np.arange(-2, 3)  # of 2θ, which are all that a quartic form in cos θ and sin θ has
# Numbers of modes, tried in turn. Weak noise or coupling makes a narrow peak, which needs more.
_MODES = 2 ** np.arange(5, 19)
_COSTLY_MODES = 512  # from here on a closed form, where there is one, is far quicker
_SLIGHT_TURNING = 1e-5  # of the gap between the eigenvalues; the error is about its square
_AGREEMENT = 1e-10  # between two of those, relative to the size of the growth rate


def stationary_average(
    coefficients: Callable[[np.ndarray], np.ndarray], centre: float, signed: bool
) -> float | None:
    """Return E q(X) under the stationary law of dX = f dt + √v dB; None if it does not converge.

    The density is proportional to exp(∫ 2f/v dx) / v. `coefficients(x)` gives the rows f, v and q.
    `centre` is a stable zero of f. Unless X is `signed`, it lives on the positive half-line.
    """
    from scipy.integrate import cumulative_simpson

    increment = 1e-6 * (abs(centre) or 1)
    (below, _, above), (_, variance, _), _ = coefficients(centre + increment * np.arange(-1, 2))
    if not (below > above and variance > 0 and (signed or centre > 0)):
        return None
    width = np.sqrt(variance * increment / (below - above))  # the deviation if f were linear
    width = width if signed else min(width / centre, 1)
    # Under a sinh, even nodes crowd at the centre and reach far into the tails.
    nodes = np.linspace(0, np.arcsinh(_SIGNED_REACH if signed else _LOG_REACH / width), _NODES)
    masses, values, tails = [], [], []
    for side in (-1, 1):
        with np.errstate(all="ignore"):
            offset = side * width * np.sinh(nodes)
            x = centre + offset if signed else centre * np.exp(offset)
            spacing = width * np.cosh(nodes) * (1 if signed else x)
            drift, variance, value = coefficients(x)
            weight = spacing / variance
            pull = np.nan_to_num(2 * drift * weight, posinf=1e200, neginf=-1e200)
            log_mass = side * cumulative_simpson(pull, x=nodes, initial=0) + np.log(weight)
            log_mass -= log_mass[0]
            # What lies beyond a point that the process cannot reach does not count.
            is_reached = (log_mass > -_UNDERFLOW) & np.isfinite(log_mass + value + drift)
            count = max(np.logical_and.accumulate(is_reached).sum(), 1)
            masses.append(np.exp(log_mass[:count]))
        values.append(value[:count])
        tails.append(masses[-1][-1] * (abs(value[count - 1]) + abs(value[0])))
    mass, value = (np.concatenate([left[::-1], right[1:]]) for left, right in (masses, values))
    converges = max(tails) <= _NEGLIGIBLE_TAIL * (mass @ np.abs(value)) < np.inf
    return float(mass @ value / mass.sum()) if converges else None


def _bessel_exponent(growth: np.ndarray, noises: np.ndarray) -> float | None:
    """Return `planar_exponent` in closed form, if each compartment has its own noise; else None.

    Let every G_j be diagonal, and both couplings equal to c > 0. Without them, ln X_i would have
    the drift m_i, and z = ln(X_2/X_1) the variance v in a unit of time. With them,

        dz = (m_2 - m_1 - 2c sinh z) dt + √v dB,

    whose density is proportional to exp(pz - w cosh z), for p = 2(m_2 - m_1)/v and w = 4c/v. Its
    integral is the Bessel function 2 K_p(w). So the exponent, m_1 + c E exp(z), is
    m_1 + c K_(p+1)(w) / K_p(w).
    """
    from scipy.special import kve

    own = noises.diagonal(axis1=1, axis2=2)
    coupling = growth[0, 1]
    if noises[:, [0, 1], [1, 0]].any() or min(coupling, growth[1, 0]) <= 0:
        return None
    first, second = growth.diagonal() - np.sum(own**2, axis=0) / 2
    variance = np.sum(np.diff(own) ** 2)
    with np.errstate(all="ignore"):  # under weak noise, both Bessel functions overflow
        order = 2 * (second - first) / variance
        argument = 4 * coupling / variance
        ratio = kve(order + 1, argument) / kve(order, argument)
    return float(first + coupling * ratio) if 0 < ratio < np.inf else None


def planar_exponent(growth: np.ndarray, noises: np.ndarray) -> float | None:
    """Return the top Lyapunov exponent of dX = A X dt + Σ G_j X dB_j in the plane, or None.

    This is the Furstenberg-Khasminskii formula (see "Sources" in docs/numerics.md). Write
    X = |X| u with u = (cos θ, sin θ), and let n = (-sin θ, cos θ). With r_j = u·G_j u and
    a_j = n·G_j u, Itô's formula gives

        dθ       = (n·A u - Σ r_j a_j) dt + Σ a_j dB_j
        d ln |X| = (u·A u + Σ (a_j² - r_j²)/2) dt + Σ r_j dB_j

    So θ is a diffusion of its own, and the exponent is the mean drift of ln |X| under its
    stationary law. The Fourier coefficients of that law solve a banded linear system. The answer is
    None if the law may not be unique, or if the series does not converge.
    """
    from scipy.linalg import solve_banded

    couplings = np.abs(growth) + np.sum(noises**2, axis=0)
    if couplings[0, 1] and couplings[1, 0]:  # units in which the two compartments are alike
        units = np.array([1, np.sqrt(couplings[1, 0] / couplings[0, 1])])
        growth, noises = (matrix * units / units[:, None] for matrix in (growth, noises))
    # The part c of a noise that is common to both only multiplies X by exp(cB - c²t/2). Left in, it
    # would drown the rest.
    common = np.trace(noises, axis1=1, axis2=2) / 2
    noises = noises - common[:, None, None] * np.eye(2)
    growth = growth - np.tensordot(common, noises, 1) - common @ common / 2 * np.eye(2)
    roots, basis = np.linalg.eig(growth)
    for direction in basis.T:
        turns = (noises @ direction) @ [direction[1], -direction[0]]
        if np.isreal(direction).all() and sup_norm(turns) <= 1e-12 * sup_norm(noises):
            return None  # a direction that nothing leaves
    # Where noise hardly turns X, the law of θ is too narrow for a series. X then stays along the
    # top eigenvector, and grows as one compartment with the noise that acts along it.
    top, rebased = roots.real.argmax(), np.linalg.pinv(basis) @ noises @ basis
    along = rebased[:, top, top].real
    turning = sup_norm(rebased) * sup_norm(rebased - along[:, None, None] * np.eye(2))
    if turning < _SLIGHT_TURNING * np.ptp(roots.real):
        return float(roots[top] - along @ along / 2)
    # Five angles determine five harmonics. In complex numbers, (M u)/u is u·M u + i n·M u.
    u = np.exp(1j * np.pi * np.arange(5) / 5)
    drift, shocks = ([1, 1j] @ matrix @ [u.real, u.imag] / u for matrix in (growth, noises))
    logarithm = drift - np.sum(shocks**2, axis=0) / 2  # the drift of ln |X| + iθ
    samples = [logarithm.imag, np.sum(shocks.imag**2, axis=0), logarithm.real]
    angular_drift, angular_variance, radial_drift = np.fft.fft(samples)[:, _HARMONICS] / 5
    previous = np.inf
    for modes in _MODES:
        if modes == _COSTLY_MODES and (closed := _bessel_exponent(growth, noises)) is not None:
            return closed
        # Row k says that the mean of exp(2ikθ) is steady; row 0, that the mass is 1.
        k = np.arange(-modes, modes + 1) - _HARMONICS[:, None]
        bands = 1j * angular_drift[:, None] - k * angular_variance[:, None]
        bands[k == 0] = _HARMONICS == 0
        means = solve_banded((2, 2), bands[::-1], 1.0 * (k[2] == 0))
        value = float((radial_drift @ means[modes + _HARMONICS]).real)
        if abs(value - previous) <= _AGREEMENT * np.abs(radial_drift).sum():
            return value
        previous = value
    return None
