"""The global search on models: a first sample, and then the points of greatest expected gain."""

import numpy as np

from jaxpso._solvers.models.acquisition import Acquisition, History
from jaxpso._solvers.models.domain import Domain

# The first sample has so many points more than there are variables, within these limits.
_EXTRA_POINTS, _LEAST_POINTS, _MOST_POINTS = 2, 6, 12
# A box with no more points is searched by scoring them all. It exceeds any archive.
_MOST_POINTS_TO_LIST = 1024
# Any other is searched by an evolution strategy on the models, in so many rounds of so many
# candidates. The first has random points too.
_ROUNDS, _CANDIDATES, _PARENTS = 8, 100, 16


def explore(
    domain: Domain,
    history: History,
    count: int,
    left: int,
    key: list[int],
    random: np.random.Generator,
) -> np.ndarray:
    """Return up to `count` new positions. There are fewer only once a finite box is exhausted.

    `left` is the rest of the budget, and `key` the source of the first sample.
    """
    taken = {row.tobytes() for row in domain.snap(history.positions)}
    size = int(np.clip(len(domain.widths) + _EXTRA_POINTS, _LEAST_POINTS, _MOST_POINTS))
    made = len(history.positions)
    if made < size or history.is_valid.sum() < _LEAST_POINTS:
        first = domain.draw(max(size, count), np.random.default_rng(key))[made:]
        return _take_new(np.vstack([first, _draw_anywhere(domain, random)]), taken, count)

    acquisition = Acquisition(domain, history, made / (made + left))
    candidates = _rank_candidates(domain, acquisition, taken, random)
    chosen, others = list(candidates[:1]), candidates[1:]
    # The points of one round must differ, so each is chosen as if those before had been called.
    while len(chosen) < count and len(others):
        acquisition.believe(chosen[-1])
        others = others[np.argsort(-acquisition.score(others), kind="stable")]
        chosen, others = [*chosen, others[0]], others[1:]
    return np.reshape(chosen, (-1, len(domain.widths)))


def _draw_anywhere(domain: Domain, random: np.random.Generator) -> np.ndarray:
    if domain.size <= _MOST_POINTS_TO_LIST:
        return random.permutation(domain.list_all())
    return domain.draw(2 * _CANDIDATES, random)


def _take_new(candidates: np.ndarray, taken: set[bytes], most: int) -> np.ndarray:
    """Return the first candidates that are not `taken`, and add them to that set."""
    rows: list[np.ndarray] = []
    for row in candidates:
        if len(rows) < most and (name := row.tobytes()) not in taken:
            taken.add(name)
            rows.append(row)
    return np.reshape(rows, (-1, candidates.shape[1]))


def _rank_candidates(
    domain: Domain, acquisition: Acquisition, taken: set[bytes], random: np.random.Generator
) -> np.ndarray:
    """Return new positions, those of the greatest expected gain first."""
    seen, candidates = set(taken), _draw_anywhere(domain, random)
    rounds = 0 if domain.size <= _MOST_POINTS_TO_LIST else _ROUNDS
    if rounds:
        count = max(_PARENTS, (acquisition.ranks == 0).sum())
        leaders = acquisition.leaders[:count]
        leaders = random.permutation(leaders) if count > _PARENTS else leaders
        near = domain.draw_neighbours(leaders, 2 * _CANDIDATES, random)
        candidates = np.vstack([candidates, near])
    candidates = _take_new(candidates, seen, len(candidates))
    if not len(candidates):
        return candidates
    scores = acquisition.score(candidates)
    for _ in range(rounds):
        parents = candidates[np.argsort(-scores, kind="stable")[:_PARENTS]]
        new = _take_new(domain.draw_neighbours(parents, _CANDIDATES, random), seen, _CANDIDATES)
        if len(new):
            candidates, scores = (
                np.vstack([candidates, new]),
                np.append(scores, acquisition.score(new)),
            )
    return candidates[np.argsort(-scores, kind="stable")]
