"""The precision of a function that takes a result."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpso._base import compat
from jaxpso._base.dtypes import computing_in
from jaxpso._results.result import Result

Function = TypeVar("Function", bound=Callable[..., Any])


def in_the_precision_of_its_result(function: Function) -> Function:
    """Decorate `f(problem, result, ...)`. Under a transformation it follows the JAX program."""

    @functools.wraps(function)
    def following(problem: Any, result: Any, **options: Any) -> Any:
        if not isinstance(result, Result) or compat.is_under_a_transformation():
            return function(problem, result, **options)
        with computing_in(np.asarray(result.fun).dtype):
            return function(problem, result, **options)

    return following  # type: ignore[return-value]
