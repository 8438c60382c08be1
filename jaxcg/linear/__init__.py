"""Linear solves: CG and its relatives."""

from jaxcg.linear.cg import cg
from jaxcg.linear.deflation import Recycler
from jaxcg.linear.info import LinearHistory, LinearInfo
from jaxcg.linear.spectrum import Spectrum
from jaxcg.linear.stepping import LinearState, init, step

__all__ = ["LinearHistory", "LinearInfo", "LinearState", "Recycler", "Spectrum", "cg", "init", "step"]
