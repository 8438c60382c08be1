"""The names by which pickled states of `init` and `step` know their classes. Each must go on resolving.

Checkpoints store the names of these classes' fields too, so those stay as they are.
"""

import importlib
import sys
import types

# The module and class in format 1, and where that class is now.
_CLASSES = {
    "line_search.base.Counts": "line_search._line.Counts",
    "nonlinear.bfgs._Inner": "nonlinear.baselines.bfgs.BFGSState",
    "nonlinear.cg._Inner": "nonlinear.cg.CGState",
    "nonlinear.cg_memory._Inner": "nonlinear.cg_memory.MemoryState",
    "nonlinear.coordinate_descent._Inner": "nonlinear.baselines.coordinate_descent.CoordinateState",
    "nonlinear.dense_newton._Inner": "nonlinear.baselines.newton.NewtonState",
    "nonlinear.descent.Trail": "nonlinear._steps.descent.SearchState",
    "nonlinear.lbfgs._Inner": "nonlinear.lbfgs.LBFGSState",
    "nonlinear.newton_cg._Inner": "nonlinear.newton_cg.NewtonCGState",
    "nonlinear.pairs.Pairs": "nonlinear.lbfgs.Pairs",
    "nonlinear.restarts.Cycle": "nonlinear.cg.Cycle",
    "nonlinear.sr1._Inner": "nonlinear.baselines.sr1.SR1State",
    "nonlinear.stopping.Progress": "nonlinear._run.stopping.Progress",
    "nonlinear.truncated_newton.Memory": "nonlinear._steps.truncated_newton.Memory",
    "nonlinear.trust_region._Inner": "nonlinear.trust_region.TrustRegionState",
}


def register() -> None:
    """Put each class at its stored name, in an empty module if that one is gone."""
    for stored, current in _CLASSES.items():
        (old_module, old_name), (module, name) = (
            f"jaxcg.{path}".rsplit(".", 1) for path in (stored, current)
        )
        found = getattr(importlib.import_module(module), name)
        setattr(sys.modules.setdefault(old_module, types.ModuleType(old_module)), old_name, found)
