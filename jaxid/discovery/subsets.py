"""The best sets of terms under a quadratic model of the cost.

One linearisation by every candidate's coefficient predicts the cost of any set. That is a linear
regression, so thousands of sets take less time than one fit.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

Subset = frozenset[int]
_VISITS = 200  # sets whose neighbours are looked at, most promising first
_NEIGHBOURS = 12  # of each set that are kept for a visit
_DEPENDENT = 1e-9  # A term adds nothing if the others explain all but this share of it.


def best_subsets(
    gradient: Float[np.ndarray, "p"],
    gram: Float[np.ndarray, "p p"],
    coefficients: Float[np.ndarray, "p"],
    prices: Float[np.ndarray, "p"],
    most: int,
) -> list[tuple[float, Subset]]:
    """Returns sets of at most `most` terms, best first, each with the change in cost and prices
    from the present `coefficients`. A step δ changes the cost by δᵀ gram δ - 2 gradientᵀ δ."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    gram, gradient = gram / np.outer(sizes, sizes), gradient / sizes
    present = np.where(np.isfinite(sizes), sizes, 0) * coefficients
    first = frozenset(np.flatnonzero(present).tolist())

    def neighbours(subset: Subset) -> Iterator[tuple[float, Subset]]:
        """Yields the set itself, and then the best with one term more, less or exchanged."""
        own = np.array(sorted(subset), int)
        inverse = np.linalg.inv(gram[np.ix_(own, own)] + _DEPENDENT / 100 * np.eye(len(own)))
        step = -present
        step[own] = 0
        step[own] = inverse @ (gradient - gram @ step)[own]
        score = step @ gram @ step - 2 * gradient @ step + prices[own].sum()
        yield score - prices[list(first)].sum(), subset

        # Row 0 keeps every term, and row k + 1 drops term k. The last column adds none.
        values, variances = (present + step)[own], np.diag(inverse)
        shares = inverse @ gram[own]
        pull, left = gradient - gram @ step, np.diag(gram) - (gram[own] * shares).sum(0)
        pull = np.vstack([pull, pull + shares * (values / variances)[:, None]])
        left = np.vstack([left, left + shares**2 / variances[:, None]])
        adding = np.where(left > _DEPENDENT, prices - pull**2 / left.clip(_DEPENDENT), np.inf)
        adding[:, own] = np.inf
        adding[0] += np.inf if len(own) >= most else 0
        dropping = np.append(0, values**2 / variances - prices[own])
        changes = dropping[:, None] + np.pad(adding, ((0, 0), (0, 1)))
        for place in np.argsort(changes, None)[:_NEIGHBOURS]:
            row, column = divmod(int(place), changes.shape[1])
            if np.isfinite(changes[row, column]):
                kept = subset - set(own[row - 1 : row].tolist() if row else ())
                yield score + changes[row, column], kept | ({column} - {len(gram)})

    waiting, visited = [(0.0, sorted(first))], dict[Subset, float]()
    while waiting and len(visited) < _VISITS:
        if (subset := frozenset(heapq.heappop(waiting)[1])) not in visited:
            (visited[subset], _), *others = neighbours(subset)
            for score, other in others:
                heapq.heappush(waiting, (score, sorted(other)))
    return sorted(((score, subset) for subset, score in visited.items()), key=lambda x: x[0])
