"""Refuses what cannot be run, and afterwards reports the faults that the kernel noted.

Compiled code raises no errors. For each path it notes the first step at which the path went below
zero, stopped being finite, or met a rate too fast for the step; `report` puts that into words.
"""

import numba
import numpy as np

from epinoise.kernel.codegen.tape import STEP
from epinoise.kernel.generator import Kernel
from epinoise.kernel.loop.layout import BELOW_ZERO, JUMPED_OUT, NEVER, NOT_FINITE, TOO_COARSE
from epinoise.symbolic.errors import ModelError, ModelWarning, StepWarning, warn
from epinoise.symbolic.system import NamedValues, System, at_state, evaluate

# Events in a step, on average. Each is carried out by itself, so many more would stall the run.
_MOST_EVENTS = 20


class ReachedZero(ModelWarning):
    """Noise took a compartment to zero, as square-root noise does by right."""


class HeldAtZero(StepWarning):
    """The drift would have taken a compartment below zero."""


# By the name of a job's flag: what its marked paths did, the advice, and the kind of warning.
_AT_ZERO = {
    "lost": (
        "went negative or NaN",
        "`lost` marks them; the default scheme keeps them non-negative.",
        ModelWarning,
    ),
    "reached_zero": (
        "reached zero",
        "`reached_zero` marks them. List what may be negative in signed.",
        ReachedZero,
    ),
    None: ("were held at zero", "Lower dt, or list what may be negative in signed.", HeldAtZero),
}


def require_compiler() -> None:
    """Refuse to run if Numba's compiler is switched off."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ModelError(
            "NUMBA_DISABLE_JIT is set, but the kernel is made of vector instructions and cannot "
            "run as plain Python. Unset it to simulate."
        )


def require_real_noise(system: System, values: NamedValues) -> None:
    """Refuse a noise that is undefined at the start, such as sqrt(N - I) with I above N.

    The kernel would take that for a step's overshoot, and count it as 0. It also warns of a state
    that starts at 0 and has only noise to move it, since the scheme will hold it there.
    """
    noises = [(state, g) for state, (_, *row) in system.equations.items() for g in row if g]
    known = at_state(system, values)
    sizes = evaluate([noise for _, noise in noises], known)
    for (state, _), size in zip(noises, sizes, strict=True):
        if np.isnan(size).any():
            raise ModelError(
                f"The noise of {state} is undefined at the initial state, as the root of a "
                "negative number is. Check the initial values."
            )
        is_stuck = size.any() and state not in system.signed and not np.any(known[state])
        if is_stuck and not evaluate(system.equations[state][:1], known).any():
            warn(f"{state} is held at 0, where only its noise moves it. It may belong in signed.")


def require_finite(kernel: Kernel, starts: np.ndarray, dt: float) -> None:
    """Refuse values that make a constant of the kernel infinite or NaN, as N = 0 does to β/N."""
    for term, is_finite in zip(kernel.starts, np.isfinite(starts).all(axis=(0, 1)), strict=False):
        if not is_finite:
            names = ", ".join(sorted(name.name for name in term.free_symbols - {STEP}))
            raise ModelError(f"A term is not finite at these values of {names}, with dt = {dt:g}.")


def require_room_for_events(rate: float, dt: float) -> None:
    """Refuse a step that would hold too many jumps and switches, whose total rate is `rate`."""
    if not rate * dt <= _MOST_EVENTS:
        raise ModelError(
            f"The event rate {rate:g} is too high for dt = {dt:g}: a step would hold "
            f"{rate * dt:.3g} jumps or switches. Lower dt to {0.1 / rate:.1g}, or write such "
            "frequent events as drift and Brownian noise."
        )


def report(
    faults: np.ndarray, variables: tuple[str, ...], flag: str | None, dt: float
) -> np.ndarray:
    """Warn of a run's faults, or refuse it. Return which paths went below zero or were lost.

    `faults` is the table (path, kind) of `Task.faults`. Euler's scheme, whose flag is "lost", is
    there for comparison, so its paths may become NaN; in the default scheme that is an error.
    """

    def describe(steps: np.ndarray, event: str) -> str:
        """Say how many paths met with the event, and when the first one did."""
        return (
            f"{np.sum(steps < NEVER):,} of {len(steps):,} paths {event}, the first by "
            f"t = {steps.min() * dt:g}, with dt = {dt:g}."
        )

    # Where Euler's own step has gone below zero, the jump is not to blame.
    jumped = faults[(faults[:, BELOW_ZERO] == NEVER) | (flag != "lost"), JUMPED_OUT]
    if jumped.min(initial=NEVER) < NEVER:
        name = variables[jumped.min()]
        raise ModelError(
            f"A jump would make {name} negative, on {np.sum(jumped < NEVER):,} of "
            f"{len(faults):,} paths. Let its size vanish with {name}, as in "
            f"-min(c, {name})*dJ, or list {name} in signed."
        )
    broken, coarse = faults[:, NOT_FINITE], faults[:, TOO_COARSE]
    flagged = np.minimum(faults[:, BELOW_ZERO], broken)
    if flag != "lost" and broken.min() < NEVER:
        raise ModelError(
            describe(broken, "blew up or became undefined")
            + " Lower dt; if the time stays the same, the model itself does so."
        )
    if coarse.min() < NEVER:
        warn(describe(coarse, "met rates too fast for the step") + " Lower dt.", StepWarning)
    if flagged.min() < NEVER:
        event, advice, kind = _AT_ZERO[flag]
        warn(f"{describe(flagged, event)} {advice}", kind)
    return flagged < NEVER
