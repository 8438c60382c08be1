"""Line searches on a scalar function of the step."""

from jaxcg.line_search.base import LineSearch, SearchInfo
from jaxcg.line_search.wolfe import StrongWolfe, Wolfe

__all__ = ["LineSearch", "SearchInfo", "StrongWolfe", "Wolfe"]
