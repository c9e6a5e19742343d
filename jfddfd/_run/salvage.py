"""An error that ends a run carries the result so far, as `error.result`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jfddfd._run.result import Result

# It marks an error whose `result` is ours, since some libraries' errors have their own.
_MARK = "_has_jfddfd_result"


def attach(error: BaseException, result: Any) -> None:
    """`result` is None if the run had none yet."""
    if hasattr(error, _MARK) or not hasattr(error, "result"):
        vars(error).update({"result": result, _MARK: True})


def result_of(error: BaseException) -> Any:
    return vars(error)["result"] if hasattr(error, _MARK) else None


@contextlib.contextmanager
def converting(function: Callable[[Any], Any]) -> Iterator[None]:
    """An error that leaves the block carries `function` of its result."""
    try:
        yield
    except BaseException as error:
        if (result := result_of(error)) is not None:
            attach(error, function(result))
        raise


def note(error: BaseException, result: Result) -> None:
    count = np.size(result.fun)
    summary = f"The first {count} problems were begun" if np.ndim(result.fun) else f"The best value is {result.fun:.6g}"
    error.add_note(f"{summary}, after {np.sum(result.nfev)} evaluations. The error's `result` has the result so far.")
