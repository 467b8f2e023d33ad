"""A descent's requests, translated from its frame into the problem's own coordinates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import precision
from jaxpso._engine.requests import (
    Best,
    Computation,
    JacobianRequest,
    Request,
    SearchState,
    ValuesRequest,
)
from jaxpso._problem.box import Box
from jaxpso._problem.values import Values
from jaxpso._solvers.descent.frame import Frame, moved


def framed_requests(box: Box, in_frame: Callable[[Frame], list[Request]]) -> list[Request]:
    """A descent's requests in the problem's coordinates.

    `in_frame` builds them in a frame's coordinates, with the request for the trial first. The frame
    is part of the state, so each function of a request rebuilds that request from the state.
    """

    def request_in(index: int, state: SearchState) -> Any:
        return in_frame(state["frame"])[index]

    def points(index: int, state: SearchState) -> jax.Array:
        as_point = functools.partial(state["frame"].point, box)
        return jax.vmap(as_point, 1, 1)(request_in(index, state).points(state))

    def tell(index: int, state: SearchState, values: Values, best: Best) -> SearchState:
        return request_in(index, state).tell(state, values, best)

    def equality_tol(index: int, state: SearchState) -> jax.Array:
        return request_in(index, state).equality_tol(state)

    def with_moved(index: int, state: SearchState, points: jax.Array, mask: Any) -> SearchState:
        scaled = jax.vmap(functools.partial(state["frame"].scaled, box), 1, 1)(points)
        return request_in(index, state).moved(state, scaled[moved(box)], mask)

    def tell_jacobian(index: int, state: SearchState, jacobian: Values) -> SearchState:
        stretch = state["frame"].derivatives(box, state["descent"].sqp.point)
        by_coordinate = jax.tree.map(lambda rows: rows[..., moved(box)] * stretch, jacobian)
        return request_in(index, state).tell(state, by_coordinate)

    def compute(index: int, state: SearchState, best: Best) -> SearchState:
        return request_in(index, state).compute(state, best)

    # Sizes, costs and phases are the same in every frame, so they are read from a dummy one.
    outline: list[Request] = []

    def read_outline() -> None:
        outline.extend(in_frame(Frame(np.zeros(box.size, precision()), False)))  # type: ignore[arg-type]

    jax.eval_shape(read_outline)
    framed: list[Any] = []
    changes: dict[str, Any]
    for index, request in enumerate(outline):
        if isinstance(request, ValuesRequest):
            changes = {
                "points": functools.partial(points, index),
                "tell": functools.partial(tell, index),
                "moved": request.moved and functools.partial(with_moved, index),
                "equality_tol": request.equality_tol and functools.partial(equality_tol, index),
            }
        elif isinstance(request, JacobianRequest):
            changes = {"after": framed[0], "tell": functools.partial(tell_jacobian, index)}
        else:
            assert isinstance(request, Computation)
            changes = {"compute": functools.partial(compute, index)}
        framed.append(request._replace(**changes))
    return framed
