"""Line searches. Give one to a method as `line_search=`, or call its `search` on a scalar function."""

from jaxcg.line_search._line import LineSearch, SearchInfo
from jaxcg.line_search.backtracking import Backtracking
from jaxcg.line_search.exact import Exact
from jaxcg.line_search.goldstein import Goldstein
from jaxcg.line_search.hager_zhang import HagerZhang
from jaxcg.line_search.probing import Probing
from jaxcg.line_search.wolfe import StrongWolfe, Wolfe

__all__ = [
    "Backtracking",
    "Exact",
    "Goldstein",
    "HagerZhang",
    "LineSearch",
    "Probing",
    "SearchInfo",
    "StrongWolfe",
    "Wolfe",
]
