"""Stationary laws of diffusions on a line and on a circle."""

from collections.abc import Callable

import numpy as np

_NODES = 4001
_HARMONICS = np.arange(-2, 3)


def line_average(
    coefficients: Callable[[np.ndarray], np.ndarray], centre: float, signed: bool
) -> float | None:
    """E q(X) under the stationary law of dX = f dt + sqrt(v) dB; None if it does not converge.

    `coefficients(x)` gives the rows f, v and q. `centre` is a stable zero of f.
    """
    from scipy.integrate import cumulative_simpson

    nudge = 1e-6 * (abs(centre) or 1)
    (below, _, above), (_, variance, _), _ = coefficients(centre + nudge * np.arange(-1, 2))
    if not (below > above and variance > 0 and (signed or centre > 0)):
        return None
    width = np.sqrt(variance * nudge / (below - above))
    width = width if signed else min(width / centre, 1)
    # Nodes crowd at the centre and reach far into the tails, in ln X unless X is signed.
    stretch = np.linspace(0, np.arcsinh(1e8 if signed else 300 / width), _NODES)
    masses, values, edges = [], [], []
    for side in (-1, 1):
        with np.errstate(all="ignore"):
            offset = side * width * np.sinh(stretch)
            x = centre + offset if signed else centre * np.exp(offset)
            slope = width * np.cosh(stretch) * (1 if signed else x)
            drift, variance, value = coefficients(x)
            pull = np.nan_to_num(2 * drift / variance * slope, nan=0, posinf=1e200, neginf=-1e200)
            log_mass = side * cumulative_simpson(pull, x=stretch, initial=0) + np.log(
                slope / variance
            )
            # What lies beyond a point that the process cannot reach does not count.
            reached = (log_mass > log_mass[0] - 650) & np.isfinite(log_mass + value + drift)
            count = max(int(np.logical_and.accumulate(reached).sum()), 1)
            masses.append(np.exp(log_mass[:count] - log_mass[0]))
        values.append(value[:count])
        edges.append(masses[-1][-1] * (abs(value[count - 1]) + abs(value[0])))
    mass, value = (np.concatenate([left[::-1], right[1:]]) for left, right in (masses, values))
    scale = mass @ np.abs(value)
    return float(mass @ value / mass.sum()) if max(edges) <= 1e-11 * scale < np.inf else None


def circle_exponent(growth: np.ndarray, noises: np.ndarray) -> float | None:
    """The top Lyapunov exponent of dX = A X dt + Σ G_j X dB_j in the plane; None if in doubt.

    The angle of X is a diffusion of its own, and the exponent is the mean radial growth under
    its stationary law, whose Fourier coefficients solve a banded linear system.
    """
    from scipy.linalg import solve_banded

    couplings = np.abs(growth) + np.sum(noises**2, axis=0)
    if couplings[0, 1] and couplings[1, 0]:  # units in which the two compartments are alike
        units = np.array([1, np.sqrt(couplings[1, 0] / couplings[0, 1])])
        growth, noises = (matrix * units / units[:, None] for matrix in (growth, noises))
    for direction in np.linalg.eig(growth)[1].T:
        turns = np.abs((noises @ direction) @ [direction[1], -direction[0]])
        if np.isreal(direction).all() and turns.max() <= 1e-12 * np.abs(noises).max():
            return None  # a direction that nothing leaves: the stationary law need not be unique
    angles = np.arange(5) * np.pi / 5
    outward = np.array([np.cos(angles), np.sin(angles)])
    sideways = np.array([-np.sin(angles), np.cos(angles)])
    radial, angular = (np.sum(unit * (noises @ outward), axis=1) for unit in (outward, sideways))
    samples = [
        np.sum(sideways * (growth @ outward), axis=0) - np.sum(radial * angular, axis=0),
        np.sum(angular**2, axis=0),
        np.sum(outward * (growth @ outward), axis=0) + np.sum(angular**2 - radial**2, axis=0) / 2,
    ]
    turning, spreading, growing = np.fft.fft(samples)[:, _HARMONICS] / 5
    previous = np.nan
    for modes in 2 ** np.arange(5, 19):
        # Row k says that the mean of exp(2ikθ) is steady; row 0, that the mass is 1.
        k = np.arange(-modes, modes + 1) - _HARMONICS[:, None]
        bands = 1j * turning[:, None] - k * spreading[:, None]
        bands[k == 0] = _HARMONICS == 0
        means = solve_banded((2, 2), bands[::-1], 1.0 * (k[2] == 0))
        value = float((growing @ means[modes + _HARMONICS]).real)
        if abs(value - previous) <= 1e-10 * np.abs(growing).sum():
            return value
        previous = value
    return None
