"""Where names were in earlier releases, so that pickles which name those places still load."""

import sys
from pkgutil import resolve_name
from types import ModuleType

_MOVED = {
    "corrections.outliers:BadCells": "corrections.bad_cells:BadCells",
    "corrections.outliers:Zingers": "corrections.zingers:Zingers",
    "io.numpy_files:_Mapped": "io.formats.numpy_files:_Mapped",
    "io.numpy_files:_Zipped": "io.formats.numpy_files:_Zipped",
    "io.scan_files:write_scan": "io:write_scan",
    "methods.tuning:choose_beta": "methods.selection.stein:choose_beta",
    "methods.search:BetaChoice": "methods.selection.search:BetaChoice",
    "operators.parallel_views:ParallelViews": "operators.plans.parallel_views:ParallelViews",
    "operators.steadying:Steadying": "operators.plans.flying_spot:FlyingSpot",
    "pipeline.entry:reconstruct": "pipeline.api:reconstruct",
    "pipeline.gallery:Pictures": "pipeline.output.previews:Pictures",
    "pipeline.report:Report": "pipeline.output.report:Report",
    "pipeline.save:Outcome": "pipeline.output.save:Outcome",
}


def restore_old_paths() -> None:
    for old, new in _MOVED.items():
        path, name = f"torchct.{old}".split(":")
        module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, name, resolve_name(f"torchct.{new}"))
