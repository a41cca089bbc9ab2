"""A model of what a move changes, by which the bees pick their most promising candidates.

    f(candidate) − f(source) ≈ b_move + Σₖ tₖ wₖᵀ (φₖ(candidate) − φₖ(source))

b is a running mean for each kind of move, and each term k is linear in some features φₖ:

- `Indicators`: each variable with its level, and each pair of adjacent variables with theirs. The
  last of an array is adjacent to its first. In a permutation these are the pairs of adjacent
  items, wherever and whichever way round they stand.
- `Positions`: how early or late each item of a permutation stands.

Each term learns the change less b on its own, by normalised least mean squares:
w ← w + μ e Δφ / ‖Δφ‖² for its error e. `Indicators` takes the rows of a block in turn. `Positions`
takes them at once, with their mean removed and ‖Δφ‖² damped. The trust t is β²,
where β is the slope of the recent changes against the term's predictions, clipped to [0, 1].

The model only orders the candidates. Where it fits badly, that order is about as good as chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.backend import add_at, materialize, set_at
from jax_meabc.evaluation.points import take
from jax_meabc.searches.discrete.levels import Grid

NUM_WEIGHTS = 4096  # chosen; features that share one only blur the model
# A reversal changes 2 pairs of a permutation, an insertion 3 and a swap 4. ‖Δφ‖² takes the mean.
CHANGED_PAIRS = 3

# These were tuned. μ is 1 for `Indicators`.
LEARNING_RATE = 0.2  # μ of `Positions`, and that of b and of the scale
DECAY = 0.99  # of the sums behind β, and of b, so that a move that is out of favour returns
POSITION_DAMPING = 0.5  # is added to ‖Δφ‖² of `Positions`, so that a short move teaches little
MAX_CHANGE = 1.5  # in scales; a larger change is cut to this, and a failure counts as this


class Indicators(NamedTuple):
    """Weights of features that are 0 or 1, found by their hashes (Weinberger et al. 2009)."""

    weights: Array

    def predict(self, levels: Array, grid: Grid) -> Array:
        """Return wᵀφ for each row of levels."""
        return take(self.weights, _hash_features(levels, grid)).sum(axis=1)

    def learn(self, levels: Array, changes: Array, rates: Array, grid: Grid) -> "Indicators":
        """Learn from each later row's change from the first, in turn, since they share features."""
        features = _hash_features(levels, grid)
        source = features[0]
        differs = features[1:] != source[None]
        # A move shifts many pairs of a permutation to other places, where they cancel.
        is_permuted = np.pad(grid.is_permuted, (0, len(source) - len(grid.is_permuted)))[None]
        counts = (differs & ~is_permuted).sum(axis=1)
        counts += jnp.where((differs & is_permuted).any(axis=1), CHANGED_PAIRS, 0)
        gains = rates / jnp.maximum(2 * counts, 1).astype(rates.dtype)

        def learn_row(weights: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            candidate, change, gain = row
            error = change - (take(weights, candidate) - take(weights, source)).sum()
            steps = jnp.where(candidate != source, gain * error, 0)  # equal, as `add_at` needs
            return add_at(add_at(weights, candidate, steps), source, -steps), None

        return Indicators(lax.scan(learn_row, self.weights, (features[1:], changes, gains))[0])


class Positions(NamedTuple):
    """A weight for each item of a permutation, whose feature is its place, from −1 to 1."""

    weights: Array  # that of item i is at its array's coordinate i

    def predict(self, levels: Array, grid: Grid) -> Array:
        """Return wᵀφ for each row of levels."""
        return (take(self.weights, _items(levels, grid)) * _places(grid)[None]).sum(axis=1)

    def learn(self, levels: Array, changes: Array, rates: Array, grid: Grid) -> "Positions":
        """Learn from how the later rows' changes from the first differ from their mean."""
        count, dim = levels.shape
        cells = _items(levels, grid) + dim * np.arange(count, dtype=np.int32)[:, None]
        places = jnp.tile(_places(grid), count)
        features = set_at(jnp.zeros_like(places), cells.ravel(), places).reshape(count, dim)
        shifts = features[1:] - features[:1]
        errors = changes - changes.mean() - (shifts * self.weights[None]).sum(axis=1)
        gains = LEARNING_RATE * rates / (POSITION_DAMPING + (shifts**2).sum(axis=1))
        return Positions(self.weights + ((gains * errors)[:, None] * shifts).sum(axis=0))


class Surrogate(NamedTuple):
    """The model of one output, such as the objective."""

    biases: Array  # b
    terms: tuple[Indicators | Positions, ...]
    covariances: Array  # for each term, of its predictions with the changes, as a decaying sum
    variances: Array  # and of its predictions
    scale: Array  # the running mean size of a change; 0 until one is seen

    @classmethod
    def init(cls, num_moves: int, grid: Grid) -> "Surrogate":
        """Return a model that predicts no change."""
        dtype = grid.box.dtype
        terms: list[Indicators | Positions] = [Indicators(jnp.zeros(NUM_WEIGHTS, dtype))]
        if grid.is_permuted.any():
            terms.append(Positions(jnp.zeros(grid.box.dim, dtype)))
        sums = jnp.zeros(len(terms), dtype)
        return cls(jnp.zeros(num_moves, dtype), tuple(terms), sums, sums, jnp.zeros((), dtype))

    @property
    def unit(self) -> Array:
        """The `scale`, or 1 until that is known."""
        return jnp.where(self.scale > 0, self.scale, 1)

    def predict(self, levels: Array, moves: np.ndarray, grid: Grid) -> Array:
        """Return the change from the first row of levels to each later one, made by `moves`."""
        beta = self.covariances / jnp.where(self.variances > 0, self.variances, 1)
        trust = jnp.clip(beta, 0, 1) ** 2
        explained = (trust[:, None] * self._predict_terms(levels, grid)).sum(axis=0)
        return take(self.biases, jnp.asarray(moves)) + explained

    def learn(self, levels: Array, moves: Array, changes: Array, grid: Grid) -> "Surrogate":
        """Learn the changes from the first row to each later one whose move is not negative."""
        is_move = moves[None] == np.arange(len(self.biases), dtype=np.int32)[:, None]
        is_used = is_move.any(axis=0)
        scale = _updated_scale(self.scale, jnp.where(is_used, abs(changes), 0))
        limit = MAX_CHANGE * scale
        changes = jnp.where(changes < limit, jnp.maximum(changes, -limit), limit)  # NaN too
        changes = jnp.where(is_used, changes - take(self.biases, jnp.maximum(moves, 0)), 0)

        predictions = jnp.where(is_used[None], self._predict_terms(levels, grid), 0)
        errors = changes - predictions[0]  # what the indicators leave unexplained
        steps = LEARNING_RATE * jnp.where(is_move, errors[None], 0).mean(axis=1)
        centred = predictions - predictions.mean(axis=1, keepdims=True)
        rates = is_used.astype(changes.dtype)
        return Surrogate(
            biases=DECAY * self.biases + steps,
            terms=tuple(term.learn(levels, changes, rates, grid) for term in self.terms),
            covariances=DECAY * self.covariances + (centred * changes[None]).sum(axis=1),
            variances=DECAY * self.variances + (centred**2).sum(axis=1),
            scale=scale,
        )

    def _predict_terms(self, levels: Array, grid: Grid) -> Array:
        """Return wₖᵀΔφₖ, by term and later row."""
        totals = materialize(jnp.stack([term.predict(levels, grid) for term in self.terms]))
        return totals[:, 1:] - totals[:, :1]


def _updated_scale(scale: Array, sizes: Array) -> Array:
    """Move the scale towards the mean of the sizes that are positive and finite."""
    is_usable = (sizes > 0) & (sizes < jnp.inf)
    count = is_usable.sum().astype(sizes.dtype)
    mean = jnp.where(is_usable, sizes, 0).sum() / jnp.maximum(count, 1)
    rate = jnp.where(scale > 0, LEARNING_RATE, 1)
    return jnp.where(count > 0, scale + rate * (mean - scale), scale)


def _hash_features(levels: Array, grid: Grid) -> Array:
    """Return the index of the weight of each indicator that is 1: the pairs, and then the rest."""
    index = np.arange(len(grid.leaf_size), dtype=np.int32)
    salts = 1 + np.where(grid.is_permuted, grid.leaf_start, index).astype(np.uint32)
    singles = materialize(draws.hash_floats(levels, salts[None]))
    hashes = draws.mix(singles + singles[:, grid.following])
    if not grid.is_permuted.all():
        hashes = jnp.concatenate([hashes, singles[:, np.flatnonzero(~grid.is_permuted)]], axis=1)
    return materialize((hashes % NUM_WEIGHTS).astype(jnp.int32))


def _items(levels: Array, grid: Grid) -> Array:
    """Return the index into `Positions.weights` of the item at each coordinate, or else its own."""
    own = np.arange(levels.shape[1], dtype=np.int32)[None]
    return jnp.where(grid.is_permuted[None], grid.leaf_start[None] + levels.astype(jnp.int32), own)


def _places(grid: Grid) -> Array:
    """Return each coordinate's place in its permutation, from −1 to 1, or else 0."""
    offsets = np.arange(len(grid.leaf_size)) - grid.leaf_start
    places = (2 * offsets + 1) / grid.leaf_size - 1
    return jnp.asarray(np.where(grid.is_permuted, places, 0), grid.box.dtype)
