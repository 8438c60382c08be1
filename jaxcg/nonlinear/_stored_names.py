"""The names by which pickled states of `init` and `step` know their classes. Each must go on resolving."""

import importlib
import sys
import types

# The module and class in format 1, and where that class is now.
_CLASSES = {
    "line_search.base.Counts": "line_search._line.Counts",
    "nonlinear.bfgs._Inner": "nonlinear.baselines.bfgs._Inner",
    "nonlinear.coordinate_descent._Inner": "nonlinear.baselines.coordinate_descent._Inner",
    "nonlinear.dense_newton._Inner": "nonlinear.baselines.newton._Inner",
    "nonlinear.descent.Trail": "nonlinear._steps.descent.Trail",
    "nonlinear.sr1._Inner": "nonlinear.baselines.sr1._Inner",
    "nonlinear.stopping.Progress": "nonlinear._run.stopping.Progress",
    "nonlinear.truncated_newton.Memory": "nonlinear._steps.truncated_newton.Memory",
}


def register() -> None:
    """Put each class at its stored name, in an empty module if that one is gone."""
    for stored, current in _CLASSES.items():
        (old_module, old_name), (module, name) = (
            f"jaxcg.{path}".rsplit(".", 1) for path in (stored, current)
        )
        found = getattr(importlib.import_module(module), name)
        setattr(sys.modules.setdefault(old_module, types.ModuleType(old_module)), old_name, found)
