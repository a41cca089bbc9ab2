"""The search distribution of MA-ES (Beyer and Sendhoff 2017), with negative weights.

MA-ES learns what CMA-ES learns, but updates a square root M of the covariance directly. With no
eigendecomposition and no sort, the loop around it stays one kernel. A generation of n variables is

    dᵢ = M zᵢ,  xᵢ = m + σ dᵢ,  zᵢ ~ N(0, I),  ranked from best to worst
    m ← m + σ Σ⁺ wᵢ dᵢ
    s ← (1 − c_σ) s + √(μ_eff c_σ (2 − c_σ)) Σ⁺ wᵢ zᵢ
    M ← M [I + c_1/2 (s sᵀ − I) + c_μ/2 (Σ wᵢ° zᵢ zᵢᵀ − Σ wᵢ I)]
    σ ← σ exp(c_σ/d_σ (‖s‖ / E‖N(0, I)‖ − 1))

Σ⁺ runs over the better half, whose weights are positive and sum to 1. The worse half has negative
weights, which enter as wᵢ° = wᵢ n / ‖zᵢ‖², so that one long step cannot collapse its direction.
The weights and rates are those of Hansen's tutorial (2016, "The CMA evolution strategy"), but for
pycma's damping of σ.

It departs from both in two ways, for speed. Each coordinate of z is one of 256 normal quantiles.
And a large population is ranked within each of its blocks, so the weights of one block repeat.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.backend import materialize, matmul_tn
from jax_meabc.evaluation.points import take

# Beyond this many variables M is diagonal, as in sep-CMA-ES (Ros and Hansen 2008), so that time
# and memory stay linear.
MAX_FULL_DIM = 100
RANK_MU_OFFSET = 0.25  # as in Hansen's pycma; it keeps c_μ above 0 where μ_eff is 1
MAX_LOG_SIGMA_GROWTH = 1  # in one generation, as in pycma
# From pycma 4.6: d_σ = 1 + c_σ + 2 max(κ √((μ_eff − 1) / (n + 1)) − 1, 0). The tutorial has κ = 1
# and no cap on c_σ, with which a large population's σ can shrink before M has learnt a ridge.
DAMPING_FACTOR = 3  # κ in many variables
DAMPING_HALF_DIM = 9  # the n at which κ is half of that
MAX_C_SIGMA = 1 / 2


class Parameters(NamedTuple):
    """The strategy parameters for one population size, in the forms that the update uses."""

    positive_sum: ArrayLike  # Σ⁺ w′ᵢ
    c_mu_positive: ArrayLike  # c_μ wᵢ / w′ᵢ in the better half
    c_mu_negative: ArrayLike  # c_μ wᵢ / w′ᵢ in the worse half
    c_1: ArrayLike
    decay: ArrayLike  # c_1 + c_μ Σ wᵢ
    path_decay: ArrayLike  # 1 − c_σ
    path_gain: ArrayLike  # √(μ_eff c_σ (2 − c_σ))
    sigma_rate: ArrayLike  # c_σ / d_σ


def _raw_weights(count: int) -> np.ndarray:
    """Return w′ᵢ = ln((λ + 1) / 2i) for the ranks i = 1 … λ of `count` samples."""
    return np.log((count + 1) / (2 * np.arange(1, count + 1)))


def default_parameters(n: int, block_size: int, num_blocks: int = 1) -> Parameters:
    """Return the parameters for a generation of `num_blocks` blocks, each ranked within itself."""
    raw_weights = np.tile(_raw_weights(block_size), num_blocks)
    positive = raw_weights[raw_weights > 0]
    negative = -raw_weights[raw_weights < 0]
    mu_eff = positive.sum() ** 2 / (positive**2).sum()
    mu_eff_negative = negative.sum() ** 2 / (negative**2).sum()

    speedup = 1 if n <= MAX_FULL_DIM else (n + 2) / 3  # a diagonal has less to learn
    c_1 = speedup * 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = speedup * 2 * (mu_eff - (2 - RANK_MU_OFFSET) + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
    c_mu = min(c_mu, 1 - c_1)
    # This is c_μ times the size of the negative weights' sum, which has three upper limits.
    c_negative = min(
        c_mu + c_1,  # M does not grow on average
        c_mu * (1 + 2 * mu_eff_negative / (mu_eff + 2)),  # the two halves learn at like rates
        (1 - c_1 - c_mu) / n,  # the covariance stays positive definite
    )
    c_sigma = min((mu_eff + 2) / (n + mu_eff + 5), MAX_C_SIGMA)
    kappa = max(DAMPING_FACTOR * (1 - 2 ** (-n / DAMPING_HALF_DIM)), 1)
    d_sigma = 1 + c_sigma + 2 * max(kappa * math.sqrt((mu_eff - 1) / (n + 1)) - 1, 0)
    return Parameters(
        positive_sum=positive.sum(),
        c_mu_positive=c_mu / positive.sum(),
        c_mu_negative=c_negative / negative.sum(),
        c_1=c_1,
        decay=c_1 + c_mu - c_negative,
        path_decay=1 - c_sigma,
        path_gain=math.sqrt(c_sigma * (2 - c_sigma) * mu_eff),
        sigma_rate=c_sigma / d_sigma,
    )


class WeightedSums(NamedTuple):
    """All that the update needs of a generation. The sums of its blocks add up."""

    z: Array  # Σ⁺ wᵢ zᵢ
    d: Array  # Σ⁺ wᵢ dᵢ
    outer: Array  # c_μ Σ wᵢ° zᵢ dᵢᵀ, or its diagonal


class Gaussian(NamedTuple):
    """The distribution of m + σ width ∘ M z, where `width` is that of the box."""

    mean: Array  # m
    sigma: Array  # σ
    matrix: Array  # Mᵀ, or its diagonal
    path: Array  # s

    @classmethod
    def isotropic(cls, mean: Array, sigma: Array) -> "Gaussian":
        """Return the distribution with M = I and s = 0."""
        n = len(mean)
        matrix = jnp.eye(n, dtype=mean.dtype) if n <= MAX_FULL_DIM else jnp.ones_like(mean)
        return cls(mean, sigma, matrix, jnp.zeros_like(mean))

    @property
    def is_diagonal(self) -> bool:
        """Whether only the diagonal of M is held."""
        return self.matrix.ndim == 1

    @property
    def std(self) -> Array:
        """Each coordinate's standard deviation, in widths of the box."""
        squares = self.matrix**2
        return self.sigma * jnp.sqrt(squares if self.is_diagonal else squares.sum(axis=0))

    def transform(self, z: Array) -> Array:
        """Return d = M z for each row of `z`."""
        return z * self.matrix[None] if self.is_diagonal else matmul_tn(z.T, self.matrix)

    def weighted_sums(self, z: Array, d: Array, ranks: Array, params: Parameters) -> WeightedSums:
        """Return the sums of one block, whose `ranks` count from 0."""
        n = z.shape[1]
        raw_weights = materialize(take(jnp.asarray(_raw_weights(len(z)), z.dtype), ranks))
        weights = jnp.maximum(raw_weights, 0) / params.positive_sum
        c_mu_negative = params.c_mu_negative * n / (z**2).sum(axis=1)
        rates = jnp.where(raw_weights > 0, params.c_mu_positive, c_mu_negative)
        weights, weighted_z = materialize((weights, (rates * raw_weights)[:, None] * z))
        return WeightedSums(
            z=(weights[:, None] * z).sum(axis=0),
            d=(weights[:, None] * d).sum(axis=0),
            outer=(weighted_z * d).sum(axis=0) if self.is_diagonal else matmul_tn(weighted_z, d),
        )

    def update(self, sums: WeightedSums, params: Parameters, width: Array) -> "Gaussian":
        """Return the distribution of the next generation.

        The update of M is multiplied out and transposed, which needs no product of matrices:
        Mᵀ ← Mᵀ + [c_1 s (M s)ᵀ + c_μ Σ wᵢ° zᵢ dᵢᵀ − (c_1 + c_μ Σ wᵢ) Mᵀ] / 2.
        """
        n = len(self.mean)
        s = params.path_decay * self.path + params.path_gain * sums.z
        if self.is_diagonal:
            rank_one = params.c_1 * s * s * self.matrix
        else:
            transformed_s = materialize((s[:, None] * self.matrix).sum(axis=0))
            rank_one = params.c_1 * s[:, None] * transformed_s[None]
        expected_norm = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # E‖N(0, I)‖
        log_growth = params.sigma_rate * (jnp.sqrt((s**2).sum()) / expected_norm - 1)
        return Gaussian(
            mean=self.mean + self.sigma * width * sums.d,
            sigma=self.sigma * jnp.exp(jnp.minimum(log_growth, MAX_LOG_SIGMA_GROWTH)),
            matrix=self.matrix + (rank_one + sums.outer - params.decay * self.matrix) / 2,
            path=s,
        )
