"""`check`, the way in: it validates its arguments, and hands each claim to a `Search`."""

from collections.abc import Callable, Iterable

from tqdm import tqdm

from epinoise.claims.finding import Finding
from epinoise.claims.search import Search
from epinoise.engine.seeds import chosen_seed
from epinoise.language.numbers import whole_number
from epinoise.model.model import Model, require_model
from epinoise.symbolic.errors import ModelError, check_known, collected

N_CASES = 2048
_STAGES = 5  # of one claim, for the progress bar: four generations of cases, and the verdict


def check(
    model: Model,
    seed: int | None = 0,
    *,
    ids: str | Iterable[str] | None = None,
    n_cases: int = N_CASES,
    progress: bool | None = None,
) -> dict[str, Finding]:
    """Prove each of a model's claims, or else search for a counterexample.

    A claim that is algebra goes to an SMT solver. Any other is tried on many sets of values that
    meet its hypothesis, and it counts as false only if two methods agree on a failure.
    docs/claims.md has the language of claims and the rules for a verdict.

    Parameters
    ----------
    model : Model
        A model with a table of `claims`.
    seed : int or None
        The same seed gives the same findings. None draws a fresh one.
    ids : str or iterable of str, optional
        The claims to try. By default, all of them.
    n_cases : int
        About how many sets of values a search tries. It takes more where each costs only a
        formula, and fewer where each takes a quadrature.
    progress : bool, optional
        Whether to show a bar. By default one appears after two seconds.

    Returns
    -------
    dict of Finding
        By id, one for each claim and one for each of a claim's `examples`. A claim that does not
        apply to the model is "inconclusive", and its sentence says why.

    Raises
    ------
    ModelError
        If the model has no claims, or none with one of the `ids`.

    Examples
    --------
    >>> claims = {
    ...     "true": {"when": "b < g", "then": "R0 < 1"},
    ...     "false": {"when": "b < 2*g", "then": "R0 < 1"},
    ... }
    >>> sis = en.Model(
    ...     "dI/dt = b*I*(1 - I) - g*I", ["I"], {"b": 1, "g": 2}, {"I": 0.1}, claims=claims
    ... )
    >>> found = en.check(sis, n_cases=32, progress=False)
    >>> found["true"].sentence()
    'Proved for all positive values.'
    >>> found["false"].verdict
    'counterexample'
    >>> bool(en.r0(sis.with_values(found["false"].counterexample)) > 1)
    True
    """
    require_model(model)
    if not model.claims:
        raise ModelError(
            'The model has no claims. Add a table like [claims."thm1"] with when = "R0 < 1" and '
            'then = "extinction".'
        )
    chosen = [ids] if isinstance(ids, str) else list(model.claims if ids is None else ids)
    check_known(chosen, model.claims, "claim")
    seed, n_cases = chosen_seed(seed), whole_number(n_cases, "n_cases")
    found: dict[str, Finding] = {}
    with tqdm(
        total=_STAGES * len(chosen),
        bar_format="{l_bar}{bar}| {elapsed}",
        disable=progress is False,
        delay=0 if progress else 2,
        leave=False,
    ) as bar:
        for count, id in enumerate(chosen, start=1):
            bar.set_description(id, refresh=False)
            found |= try_claim(model, id, seed, n_cases, bar.update)
            bar.update(_STAGES * count - bar.n)
    return found


def try_claim(
    model: Model,
    id: str,
    seed: int,
    n_cases: int | None,
    tick: Callable[[], object] = lambda: None,
    is_argued: bool = False,
) -> dict[str, Finding]:
    """Try one claim and its examples, or the examples alone if `n_cases` is None.

    `tick` and `is_argued` are as for a `Search`. An error at one example leaves the others alone.
    """
    claim, table = model._claims[id], model.claims[id]
    search, found = None, {}
    # Of thousands of cases some always warn; what matters of that is in their errors.
    with collected():
        for key, place in {id: table.get("at"), **table.get("examples", {})}.items():
            try:
                search = search or Search(model, claim, seed, tick, is_argued)
                if place is not None:
                    found[key] = search.example(key, place)
                elif n_cases:
                    found[key] = search.run(n_cases)
            except ModelError as error:
                found[key] = Finding(
                    key, claim.source, claim.kind, claim.statement, "inconclusive",
                    notes=(str(error),),
                )  # fmt: skip
    return found
