"""Progress bars, which show only where somebody is watching."""

import sys
from typing import Any


def progress_bar(is_wanted: bool = True, **settings: Any) -> Any:
    """Return a tqdm bar that stays out of redirected logs. A notebook's stream is no terminal."""
    from tqdm import tqdm

    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = is_notebook or getattr(sys.stderr, "isatty", bool)()
    return tqdm(leave=False, disable=not (is_wanted and is_watched), **settings)
