"""Finds the bundled models and notebooks, in a checkout or in an installed wheel."""

from os import PathLike
from pathlib import Path

from epinoise.symbolic.errors import ModelError, unknown

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries data/ and notebooks/ inside the package; a checkout has them at its root.
CHECKOUT = None if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1]
BUNDLE = CHECKOUT or _PACKAGE


def papers() -> list[str]:
    """List the keys of the bundled papers.

    Returns
    -------
    list of str
        The keys in alphabetical order. `load` takes any of them.

    Examples
    --------
    >>> "zhao2019" in en.papers()
    True
    """
    return sorted(path.stem for path in (BUNDLE / "data").glob("*.toml"))


def is_published(folder: Path) -> bool:
    """Tell whether the folder is where a checkout keeps its committed figures or notebooks."""
    homes = [CHECKOUT / "figures", CHECKOUT / "notebooks"] if CHECKOUT else []
    return any(map(folder.resolve().is_relative_to, homes))


def locate(source: str | PathLike[str]) -> Path:
    """Find the model file that a paper's key, an example's name or a path stands for."""
    bundled = {path.stem: path for path in sorted((BUNDLE / "data").rglob("*.toml"))}
    if isinstance(source, str) and source in bundled:
        return bundled[source]
    if not isinstance(source, str | PathLike):
        raise ModelError(f"Expected a paper's key or the path of a model file, not {source!r}.")
    try:
        if (path := Path(source).expanduser()).is_file():
            return path
    except (OSError, RuntimeError):
        pass  # such as equations given in place of a path
    raise ModelError(f"There is no such model file. {unknown('model', str(source), bundled)}")
