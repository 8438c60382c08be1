"""Linear solves: CG and its relatives."""

from jaxcg.linear._solve.deflation import Recycler
from jaxcg.linear._solve.info import LinearHistory, LinearInfo
from jaxcg.linear._solve.spectrum import Spectrum
from jaxcg.linear.bicgstab import bicgstab
from jaxcg.linear.block_cg import block_cg
from jaxcg.linear.cg import cg
from jaxcg.linear.cgls import CGLSInfo, cgls
from jaxcg.linear.conjugate_directions import conjugate_directions, make_conjugate
from jaxcg.linear.gmres import gmres
from jaxcg.linear.logdet import LogdetInfo, logdet
from jaxcg.linear.minres import minres
from jaxcg.linear.multishift_cg import multishift_cg
from jaxcg.linear.steihaug_cg import SteihaugInfo, steihaug_cg
from jaxcg.linear.stepping import LinearState, init, step
from jaxcg.linear.unrolled_cg import unrolled_cg

__all__ = [
    "CGLSInfo",
    "LinearHistory",
    "LinearInfo",
    "LinearState",
    "LogdetInfo",
    "Recycler",
    "Spectrum",
    "SteihaugInfo",
    "bicgstab",
    "block_cg",
    "cg",
    "cgls",
    "conjugate_directions",
    "gmres",
    "init",
    "logdet",
    "make_conjugate",
    "minres",
    "multishift_cg",
    "steihaug_cg",
    "step",
    "unrolled_cg",
]
