"""The error and the warning of epinoise, and the wording that their messages share.

Code that tries something out, and does not want the user to hear of it, runs it in `collected`.
"""

import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

import numpy as np

_MAX_LISTED = 40  # names in a message, so that a large model does not fill the screen
# The list that `collected` keeps for this thread, or None if warnings go to the user.
_collected: ContextVar[list | None] = ContextVar("collected warnings", default=None)


class ModelError(ValueError):
    """Raised for a model or a setting that cannot be used.

    It is a `ValueError`. The message names the cause, and says how to correct it.

    Examples
    --------
    >>> try:
    ...     en.load("zhao2019").with_values(sigam=0.3)
    ... except en.ModelError as error:
    ...     print(error)
    Unknown parameter or compartment 'sigam'. Did you mean 'sigma'? Known: ...
    """

    def __reduce__(self) -> tuple:
        """Pickle as a plain ModelError, since our subclasses take more than a message."""
        return ModelError, self.args


class ModelWarning(UserWarning):
    """Warns of a result that needs a second look, such as one with too coarse a step.

    It is a `UserWarning`, so Python's `warnings` module can hide it or make it an error.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     decay = en.Model("dI/dt = -I", parameters={"beta": 1}, initial={"I": 1})
    >>> caught[0].message
    ModelWarning('No equation uses the parameter beta.')
    """


class StepWarning(ModelWarning):
    """A warning that a smaller step may cure, so that a caller of ours can try one."""


def warn(message: str, kind: type[ModelWarning] = ModelWarning) -> None:
    """Give a warning that points at the user's own line, or add it to the list of `collected`.

    Only that list keeps the `kind`, for our own code. Users always get a plain ModelWarning.
    """
    if (found := _collected.get()) is not None:
        found.append(kind(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("epinoise."):
        frame, level = frame.f_back, level + 1
    # On a worker of distributed, its `warn` also tells the clients.
    send = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    send(message, ModelWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[ModelWarning]]:
    """Gather our warnings in a list instead of showing them, and silence those of NumPy.

    This holds on the present thread alone, whereas `warnings.catch_warnings` would change the
    filters of all threads.
    """
    found: list[ModelWarning] = []
    token = _collected.set(found)
    try:
        with np.errstate(all="ignore"):
            yield found
    finally:
        _collected.reset(token)


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Put `place` before the message of any ModelError that the block raises."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place} {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a name that is not among `known`, and suggest the nearest one.

    >>> from epinoise.symbolic.errors import unknown
    >>> unknown("scheme", "eulr", ["positive", "euler"])
    "Unknown scheme 'eulr'. Did you mean 'euler'? Known: positive, euler."
    """
    names = list(known)
    same_letters = [other for other in names if other.lower() == str(name).lower()]
    nearest = same_letters or get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Known: {', '.join(names[:_MAX_LISTED]) or 'none'}."


def check_known(names: Iterable[str], known: Collection[str], kind: str) -> None:
    """Refuse the first of the `names` that is not `known`, with the message of `unknown`."""
    for name in names:
        if name not in known:
            raise ModelError(unknown(kind, name, known))
