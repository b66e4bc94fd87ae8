from . import checks, plots
from .article import Article
from .study import Study

__all__ = ["Article", "Study", "checks", "plots"]
