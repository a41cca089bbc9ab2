"""Models of the Hessian B, or of its inverse H: BFGS, limited-memory BFGS and Gauss-Newton.

Each has the same three methods. `init` makes a first guess at a point, `update` learns from a step,
and `solve` applies H within the variables that are free to move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc.backend import materialize
from jax_meabc.evaluation.derivatives import Derivatives
from jax_meabc.searches.descent.linear_algebra import (
    apply_symmetric,
    matvec,
    solve_positive_definite,
)

# These were tuned.
POWELL_THRESHOLD = 0.35  # Powell (1978) has 0.2
MAX_BFGS_DIM = 32  # beyond it the limited-memory method does better, as it rescales each step
LBFGS_MEMORY = 30  # pairs
FIRST_STEP = 0.3  # the length of a step by the first guess, in scaled variables
SR1_THRESHOLD = 1.2  # of sᵀy / yᵀH y
SQP_DAMPING = 1e-6  # λ with constraints, where a line search limits the step
SCALING_DECAY = 0.5  # of D in each step; Moré has 1


class Secant(NamedTuple):
    """A step s and the change y of the gradient along it, for which B s = y should hold."""

    s: Array
    y: Array
    is_usable: Array  # whether sᵀy > 0, without which no positive definite B fits


def damped_secant(s: Array, y: Array, bs: Array) -> Secant:
    """Return the pair with Powell's (1978) damping, given the product B s of the current model.

    Where the function bends much less than the model, y becomes θ y + (1 − θ) B s, with the θ that
    gives sᵀy = `POWELL_THRESHOLD` sᵀB s. So B stays positive definite, and steps grow.
    """
    sy, sbs = jnp.stack([s * y, s * bs]).sum(axis=1)
    is_damped = (sy < POWELL_THRESHOLD * sbs) & (sbs > 0)
    theta = (1 - POWELL_THRESHOLD) * sbs / jnp.where(is_damped, sbs - sy, 1)
    y = jnp.where(is_damped, theta * y + (1 - theta) * bs, y)
    products = jnp.stack([s * y, y * y]).sum(axis=1)  # the updates divide by both
    is_usable = jnp.all((products > jnp.finfo(y.dtype).tiny) & (products < jnp.inf))
    # Ones keep an update finite, although it is then thrown away.
    s, y = materialize((jnp.where(is_usable, s, 1), jnp.where(is_usable, y, 1)))
    return Secant(s, y, is_usable)


class Bfgs(NamedTuple):
    """A dense inverse Hessian."""

    hessian_inv: Array

    @classmethod
    def init(cls, derivatives: Derivatives) -> "Bfgs":
        """Return the multiple of the identity whose step has the length `FIRST_STEP`."""
        grad = derivatives.grad
        return cls(_diagonal(jnp.full_like(grad, _first_gamma(grad))))

    def update(self, secant: Secant, derivatives: Derivatives) -> "Bfgs":
        """Return the model that satisfies the secant equation H y = s."""
        updated = secant_update(self.hessian_inv, secant.s, secant.y)
        return Bfgs(jnp.where(secant.is_usable, updated, self.hessian_inv))

    def solve(self, rows: Array, is_free: Array) -> Array:
        """Return H b for each row b."""
        products = apply_symmetric(self.hessian_inv, jnp.where(is_free[None], rows, 0))
        return jnp.where(is_free[None], products, 0)


def secant_update(hessian_inv: Array, s: Array, y: Array) -> Array:
    """Return the BFGS update of H, or the symmetric rank-one update (SR1) where H must grow.

        BFGS:  H⁺ = (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,  ρ = 1 / sᵀy
        SR1:   H⁺ = H + r rᵀ / rᵀy,  r = s − H y

    BFGS shrinks H quickly but grows it slowly. SR1 is quick, and with rᵀy > 0 it keeps H positive
    definite. Both have the form H + u vᵀ + v uᵀ. The caller ensures that sᵀy > 0.
    """
    hy = materialize(matvec(hessian_inv, y))
    sy, yhy = jnp.stack([s * y, hy * y]).sum(axis=1)
    must_grow = sy > SR1_THRESHOLD * yhy
    r = s - hy
    v_sr1 = r / (2 * jnp.where(must_grow, sy - yhy, 1))
    v_bfgs = ((1 + yhy / sy) * s / 2 - hy) / sy
    u, v = materialize((jnp.where(must_grow, r, s), jnp.where(must_grow, v_sr1, v_bfgs)))
    return hessian_inv + u[:, None] * v[None] + v[:, None] * u[None]


class LimitedMemoryBfgs(NamedTuple):
    """The last pairs (s, y), which define H by BFGS updates of γ I (Liu and Nocedal 1989)."""

    s: Array  # a row for each pair, the oldest first
    y: Array
    rho: Array  # 1 / sᵀy, or 0 for a row that holds no pair yet
    gamma: Array

    @classmethod
    def init(cls, derivatives: Derivatives) -> "LimitedMemoryBfgs":
        """Return the multiple of the identity whose step has the length `FIRST_STEP`."""
        grad = derivatives.grad
        pairs = jnp.zeros((LBFGS_MEMORY, len(grad)), grad.dtype)
        return cls(pairs, pairs, pairs[:, 0], _first_gamma(grad))

    def update(self, secant: Secant, derivatives: Derivatives) -> "LimitedMemoryBfgs":
        """Replace the oldest pair, and set γ = sᵀy / yᵀy."""
        s, y, is_usable = secant
        sy = (s * y).sum()
        return LimitedMemoryBfgs(
            s=jnp.concatenate([self.s[1:], s[None]]),
            y=jnp.concatenate([self.y[1:], y[None]]),
            rho=jnp.append(self.rho[1:], jnp.where(is_usable, 1 / sy, 0)),
            gamma=jnp.where(is_usable, sy / (y * y).sum(), self.gamma),
        )

    def solve(self, rows: Array, is_free: Array) -> Array:
        """Return H b for each row b, by the two-loop recursion."""

        def first_loop(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            s, y, rho = pair
            alpha = rho * matvec(q, s)
            return q - alpha[:, None] * y[None], alpha

        def second_loop(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, rho, alpha = pair
            beta = rho * matvec(r, y)
            return r + (alpha - beta)[:, None] * s[None], None

        pairs = (self.s, self.y, self.rho)
        q, alphas = lax.scan(first_loop, jnp.where(is_free[None], rows, 0), pairs, reverse=True)
        r, _ = lax.scan(second_loop, self.gamma * q, (*pairs, alphas))
        return jnp.where(is_free[None], r, 0)


class GaussNewton(NamedTuple):
    """The matrix B = 2 JᵀJ + λ D of Levenberg (1944) and Marquardt (1963), for a damping λ."""

    gauss_newton: Array  # 2 JᵀJ
    scaling: Array  # D: the largest recent diagonal of that matrix, after Moré (1978)

    @classmethod
    def init(cls, derivatives: Derivatives) -> "GaussNewton":
        """Return the model at a first point."""
        assert derivatives.gauss_newton is not None
        return cls(derivatives.gauss_newton, jnp.diagonal(derivatives.gauss_newton))

    def update(self, secant: Secant, derivatives: Derivatives) -> "GaussNewton":
        """Return the model at the next point. It needs no secant."""
        return self.followed_by(GaussNewton.init(derivatives))

    def followed_by(self, new: "GaussNewton") -> "GaussNewton":
        """Return the first model at a `new` point, with what is left of this one's scaling."""
        return new._replace(scaling=jnp.maximum(new.scaling, SCALING_DECAY * self.scaling))

    def solve(self, rows: Array, is_free: Array, damping: ArrayLike = SQP_DAMPING) -> Array:
        """Return B⁻¹ b for each row b. It solves with D^(−1/2) B D^(−1/2), which is balanced."""
        is_free &= self.scaling > 0
        weights = jnp.where(is_free, lax.rsqrt(jnp.where(is_free, self.scaling, 1)), 0)
        least_damping = 4 * jnp.finfo(weights.dtype).eps  # so that rounding leaves B definite
        balanced = weights[:, None] * self.gauss_newton * weights[None]
        balanced += _diagonal(jnp.full_like(weights, damping + least_damping))
        return weights[None] * solve_positive_definite(balanced, weights[None] * rows)


Curvature = Bfgs | LimitedMemoryBfgs | GaussNewton


def init_curvature(derivatives: Derivatives) -> Curvature:
    """Return the first guess of the model that suits the problem."""
    if derivatives.gauss_newton is not None:
        return GaussNewton.init(derivatives)
    is_small = len(derivatives.grad) <= MAX_BFGS_DIM
    return Bfgs.init(derivatives) if is_small else LimitedMemoryBfgs.init(derivatives)


def _first_gamma(grad: Array) -> Array:
    """Return `FIRST_STEP` / ‖g‖, without overflow in the squares."""
    largest = abs(grad).max()
    norm = largest * jnp.sqrt(((grad / jnp.where(largest > 0, largest, 1)) ** 2).sum())
    return FIRST_STEP / jnp.where(norm > 0, norm, 1)


def _diagonal(entries: Array) -> Array:
    return jnp.eye(len(entries), dtype=entries.dtype) * entries[None]
