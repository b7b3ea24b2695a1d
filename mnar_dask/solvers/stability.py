"""Whether the recursion Y ← Λ W1 Y + Y W2 Γ dies out."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

_EXACT_BELOW = 256
_KRYLOV_STEPS = 40


def spectral_radius(
    user_rows: Sequence[sparse.csr_array],
    region_rows: sparse.csr_array,
    user_effect: np.ndarray,
    region_effect: np.ndarray,
    enough: float,
) -> float:
    """The radius, or any upper bound that is below `enough`.

    The recursion is a Kronecker sum, so its eigenvalues are the sums of those of Λ W1 and of Γ W2ᵀ.
    """

    def over_users(vector: np.ndarray) -> np.ndarray:
        return np.concatenate([rows @ vector for rows in user_rows])

    regions = _outer_eigenvalues(lambda x: region_effect * (region_rows @ x), len(region_effect))
    reach = np.abs(user_effect)
    for power in range(1, 6):
        if (bound := float(reach.max() ** (1 / power) + np.abs(regions).max())) < enough:
            return bound
        reach = np.abs(user_effect) * over_users(reach)
    users = _outer_eigenvalues(lambda x: user_effect * over_users(x), len(user_effect))
    return float(np.abs(users[:, None] + regions).max())


def _outer_eigenvalues(apply: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    if size < _EXACT_BELOW:
        return np.linalg.eigvals(np.array([apply(unit) for unit in np.eye(size)]))
    basis = np.zeros((_KRYLOV_STEPS + 1, size), np.float32)
    basis[0] = np.random.default_rng(0).uniform(0, 1, size)
    basis[0] /= np.linalg.norm(basis[0])
    hessenberg = np.zeros((_KRYLOV_STEPS + 1, _KRYLOV_STEPS))
    for k in range(_KRYLOV_STEPS):
        image = apply(basis[k].astype(np.float64)).astype(np.float32)
        hessenberg[: k + 1, k] = overlaps = basis[: k + 1] @ image
        image -= overlaps @ basis[: k + 1]
        hessenberg[k + 1, k] = length = np.linalg.norm(image)
        if length < 1e-5:
            break
        basis[k + 1] = image / length
    return np.linalg.eigvals(hessenberg[: k + 1, : k + 1])
