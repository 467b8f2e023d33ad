"""The constructor of the default solver for several objectives."""

from jaxpso._core.part import Part, whole


class FrontHybrid(Part):
    """The settings of the default solver for several objectives. `hybrid` explains them."""

    size: int = whole(least=4)


def hybrid(*, size: int = 50) -> FrontHybrid:
    """The default solver: a population finds the front, and SQP puts each point on it.

    Descents find the front's ends, and then minimise one objective under limits on the others,
    wherever the front has its widest hole. With two objectives they finally place the points at
    equal distances along it. A second population ignores the constraints, and so crosses infeasible
    regions. Any budget is accepted; a Jacobian counts one evaluation for each variable.

    >>> problem = jaxpso.Problem(lambda x: [x**2, (x - 2) ** 2], -10, 10)
    >>> front = jaxpso.pareto.minimize(problem, jaxpso.pareto.hybrid(), points=5)
    >>> ends = np.asarray(front.fun)[[0, -1]]
    >>> ends.round(2).tolist()
    [[0.0, 4.0], [4.0, 0.0]]

    Args:
        size: the number of points in a generation.
    """
    return FrontHybrid(size)
