"""Where the invasion rate changes sign."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from epinoise.analysis.invasion import invasion_rate
from epinoise.model.errors import ModelError, collected, warn
from epinoise.model.model import Model
from epinoise.model.tokens import plain_name


def critical_value(
    model: Model,
    parameter: str | Sequence[str],
    bracket: tuple[float, float] | None = None,
    **settings: Any,
) -> float:
    """The value of a parameter, or of several kept equal, at which the invasion rate changes sign.

    Without a `bracket`, the change nearest to the present value is found. Where the rate is
    simulated (`settings` go to `invasion_rate`), the result shares its sampling error.
    """
    from scipy.optimize import brentq

    names = [parameter] if isinstance(parameter, str) else list(parameter)
    if not names:
        raise ModelError("Name at least one parameter.")
    model._require_settable(list(map(plain_name, names)))
    with collected():
        simulated = invasion_rate(model, **settings).method == "simulation"
    notes: dict[float, list] = {}

    @lru_cache
    def rate(value: float) -> float:
        with collected() as caught:
            found = invasion_rate(model.with_values(dict.fromkeys(names, value)), **settings)
        notes[value] = caught
        return found.value

    def root(low: float, high: float) -> float:
        value = brentq(rate, low, high, xtol=1e-300, rtol=1e-3 if simulated else 1e-12, disp=False)
        # Of all the values tried, only the last needs a second look.
        for note in notes.get(value, ()):
            warn(str(note))
        return value

    if bracket is not None:
        if rate(bracket[0]) * rate(bracket[1]) > 0:
            raise ModelError(f"The invasion rate has one sign at both ends of {bracket}.")
        return root(*bracket)
    present = model.values.get(plain_name(names[0])) or 0.1
    factors = 2.0 ** np.array(
        [0, 1, 2, 3, 4, 6, 8, 12] if simulated else [*np.arange(0, 8, 0.25), *range(8, 41)]
    )
    tried: list[float] = []
    for near, far in zip(factors, factors[1:], strict=False):
        for ends in ((present * near, present * far), (present / near, present / far)):
            try:
                if rate(ends[0]) * rate(ends[1]) <= 0 and rate(ends[0]) != rate(ends[1]):
                    return root(*ends)
                tried += ends
            except ModelError:
                continue  # the model means nothing at such a value
    raise ModelError(
        f"The invasion rate does not change sign for {', '.join(names)} between "
        f"{min(tried, default=present):.3g} and {max(tried, default=present):.3g}."
    )
