"""The value of a parameter at which the invasion rate changes sign.

The search walks outward from the present value until the rate has opposite signs at the ends of an
interval, and then finds the root by Brent's method (`scipy.optimize.brentq`). A simulated rate
uses one seed throughout, so that it is nearly a smooth function of the parameter.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from epinoise.analysis.invasion import InvasionRate, invasion_rate
from epinoise.language.names import plain_name
from epinoise.model.model import Model
from epinoise.ode.progress import shows_wait
from epinoise.symbolic.errors import ModelError, ModelWarning, collected, warn

# Each budget is given for an exact rate, and then for a simulated one, where a trial costs a run.
_TOLERANCE = (1e-12, 1e-3)  # of the root, relative
_HALVINGS = (24, 6)  # toward the edge of the values at which a model has a rate
# The powers of 2 by which the present value is multiplied and divided. Two roots that lie between
# neighbouring ones are missed.
_POWERS = ([*np.arange(0, 8, 0.25), *range(8, 41)], [0, 1, 2, 3, 4, 6, 8, 12])
_FROM_ZERO = 0.1  # is where a search by ratio begins if the present value is 0


@shows_wait
def critical_value(
    model: Model,
    parameter: str | Sequence[str],
    bracket: tuple[float, float] | None = None,
    **settings: Any,
) -> float:
    """Return the value of a parameter at which the invasion rate changes sign.

    Parameters
    ----------
    model : Model
        A model that lists its `infected`.
    parameter : str or sequence of str
        The name of the parameter. Several names all take the same value.
    bracket : (float, float), optional
        Two values at which the rate has opposite signs. By default the change of sign that is
        nearest to the present value by ratio is found, or else one on the other side of zero.
    **settings
        Passed to `invasion_rate`, such as `n_paths` and `seed`.

    Returns
    -------
    float
        The critical value. Where the rate is simulated, it shares the rate's sampling error.

    Raises
    ------
    ModelError
        If no change of sign is found, or the rate changes sign at a pole.

    Examples
    --------
    The rate is b - g - s²/2, so noise ends the epidemic beyond s = √(2 (b - g)).

    >>> equation = "dI = (b*(1 - I) - g)*I*dt + s*I*dB"
    >>> sis = en.Model(equation, "I", {"b": 1, "g": 0.5, "s": 0.4}, {"I": 0.1})
    >>> round(en.critical_value(sis, "s"), 6)
    1.0
    >>> round(en.critical_value(sis, "b", bracket=(0, 2)), 6)
    0.58
    """
    from scipy.optimize import brentq

    names = [parameter] if isinstance(parameter, str) else list(parameter)
    if not names:
        raise ModelError("Name at least one parameter.")
    model._require_settable(plain := list(map(plain_name, names)))

    @cache
    def trial(*values: float) -> tuple[InvasionRate, list[ModelWarning]]:
        with collected() as notes:
            changed = model.with_values(dict(zip(names, values, strict=True)))
            return invasion_rate(changed, **settings), notes

    def rate(value: float) -> float:
        return trial(*[value] * len(names))[0].value

    def root(low: float, high: float) -> float:
        value = brentq(rate, low, high, xtol=1e-300, rtol=_TOLERANCE[is_simulated], disp=False)
        found, notes = trial(*[value] * len(names))
        if abs(found.value) > max(abs(rate(low)), abs(rate(high))):
            raise ModelError(f"The invasion rate has a pole near {value:.3g}, and no root.")
        # Of all the values tried, only the last needs a second look.
        for note in notes:
            warn(str(note))
        return value

    own = [model.values[name] for name in plain]
    is_simulated = trial(*own)[0].method == "simulation"
    if bracket is not None:
        if rate(bracket[0]) * rate(bracket[1]) > 0:
            raise ModelError(f"The invasion rate has one sign at both ends of {bracket}.")
        return root(*bracket)
    tried = [own[0] or _FROM_ZERO]

    @cache
    def rate_if_any(value: float) -> float:
        """Return the rate, or NaN where the model means nothing, as with a share above 1."""
        with suppress(ModelError):
            found = rate(value)
            tried.append(value)
            return found
        return math.nan

    for near, far in _intervals(tried[0], _POWERS[is_simulated]):
        if math.isnan(rate_if_any(near)):
            near, far = far, near
        # The root may lie just before the values at which the model means nothing.
        for _ in range(_HALVINGS[is_simulated]):
            if math.isnan(rate_if_any(near)) or not math.isnan(rate_if_any(far)):
                break
            middle = (near + far) / 2
            has_one_sign = rate_if_any(near) * rate_if_any(middle) > 0
            near, far = (middle, far) if has_one_sign else (near, middle)
        first = rate_if_any(near)
        last = rate_if_any(far)
        if first * last <= 0 and first != last:
            with suppress(ModelError):
                return root(near, far)
    raise ModelError(
        f"The invasion rate does not change sign for {', '.join(names)} between "
        f"{min(tried):.3g} and {max(tried):.3g}."
    )


def _intervals(present: float, powers: Sequence[float]) -> Iterator[tuple[float, float]]:
    """Yield intervals as (nearer end, further end), ever further from the present value by ratio.

    Then go through zero, in fewer steps near it, and outward on its other side.
    """
    factors = [2.0**power for power in powers]
    for near, far in pairwise(factors):
        yield present * near, present * far
        yield present / near, present / far
    outward = [0.0, *(1 / factor for factor in factors[:0:-4]), *factors]
    yield present / factors[-1], 0.0
    yield from pairwise(-present * factor for factor in outward)
