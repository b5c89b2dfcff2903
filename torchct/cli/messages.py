"""Errors, as one message that names the cause and the cure."""

import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchct._text import printable
from torchct.pipeline.config.settings import no_such_setting

_USERS_ERRORS = ValueError, TypeError, OSError, HydraException, OmegaConfBaseException
_FULL_ERROR = "HYDRA_FULL_ERROR"
_OUR_MARK = "TORCHCT_REPORTS_ERRORS"  # tells our own use of that variable from the user's


@contextmanager
def reported() -> Iterator[None]:
    """Report errors in place of Hydra, which would add advice that is meant for developers."""
    ours = {} if _FULL_ERROR in os.environ else {_FULL_ERROR: "1", _OUR_MARK: "1"}
    os.environ.update(ours)
    try:
        with in_one_line():
            yield
    finally:
        for name in ours:
            del os.environ[name]


@contextmanager
def in_one_line(always: bool = False) -> Iterator[None]:
    """End on a user's error with its message alone, unless HYDRA_FULL_ERROR=1 asks for more."""
    try:
        yield
    except Exception as error:
        wants_traceback = os.environ.get(_FULL_ERROR) == "1" and _OUR_MARK not in os.environ
        is_cut_off = isinstance(error, BrokenPipeError)
        if (
            (wants_traceback and not always)
            or is_cut_off
            or (message := message_for(error)) is None
        ):
            raise
        print(f"torchct: error: {message}", file=sys.stderr)
        sys.exit(1)


def message_for(error: BaseException) -> str | None:
    """Return the message for a user's error, or None for a bug, which keeps its traceback."""
    from yaml import YAMLError

    text = printable(str(error).strip(), "\n\t")
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and _is_memory(text)):
        return "The run is out of memory. Lower grid.shape, or give the process more."
    if isinstance(error, MissingMandatoryValue):
        return (
            f"State {error.full_key}: the config leaves it open. A saved config does so for any"
            " value that was passed from Python."
        )
    if isinstance(error, RecursionError):
        return "A setting is nested too deeply." if _from_hydra(error) else None
    if not isinstance(error, (*_USERS_ERRORS, YAMLError)):
        return None
    if found := re.match(r"Could not override '([^']*)'\.\s*To append", text):
        if found[1] == "method.candidates":
            return "method.candidates is a setting of method=auto. Add that."
        return (
            f"{no_such_setting(found[1], ['method.beta', 'threads'])} To add it, write +{found[1]}."
        )
    if found := re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", text):
        return f"That launcher is not installed. Run: pip install 'torchct[{found[1]}]'"
    return re.split(r"\s*(?:Config search path:|\n\s*full_key:)", text)[0] or type(error).__name__


def _is_memory(text: str) -> bool:
    return "can't allocate memory" in text or "out of memory" in text


def _from_hydra(error: BaseException) -> bool:
    return any("antlr4" in frame.filename for frame in traceback.extract_tb(error.__traceback__))
