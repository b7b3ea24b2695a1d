"""Ridge regression whose groups of features enter only if they win in cross-validation.

Coefficients are common ones plus a shrunk departure for each regime.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

# Ridge strengths as shares of a feature's own sum of squares.
_STRENGTHS = (0.0003, 0.01, 0.1, 1.0)
_DEPARTURE_STRENGTH = 0.01
_LEAST_GAIN = 1e-3
Choice = dict[str, float]


@dataclass(frozen=True)
class Rows:
    features: np.ndarray  # (feature, row)
    target: np.ndarray
    regime: np.ndarray
    fold: np.ndarray


class Regression:
    """Features of the term "" are always in, and the same in every regime."""

    def __init__(self, rows: Rows, terms: Sequence[str], n_regimes: int, by_regime: np.ndarray) -> None:
        n_features, n_folds = len(terms), int(rows.fold.max(initial=0)) + 1
        self.n_regimes = n_regimes
        varying = np.flatnonzero(by_regime)
        # Each column of the expanded design is a feature in one regime, or in all (-1).
        self.feature = np.concatenate([np.arange(n_features), np.tile(varying, n_regimes)])
        self.regime = np.concatenate([np.full(n_features, -1), np.repeat(np.arange(n_regimes), len(varying))])
        self.terms = np.array(terms, dtype=object)[self.feature]

        self.grams = np.zeros((n_folds, len(self.feature) + 1, len(self.feature) + 1))
        group = rows.fold * n_regimes + rows.regime
        for key in np.unique(group):
            chosen = np.flatnonzero(group == key)
            stacked = np.vstack([rows.features[:, chosen], rows.target[chosen]])
            columns = np.flatnonzero(np.append(np.isin(self.regime, (-1, key % n_regimes)), True))
            features = np.append(self.feature, n_features)[columns]
            self.grams[key // n_regimes][np.ix_(columns, columns)] += (stacked @ stacked.T)[
                np.ix_(features, features)
            ]
        self.gram = self.grams.sum(axis=0)
        self.n_rows = max(len(rows.target), 1)
        self._losses: dict[tuple[tuple[str, float], ...], np.ndarray] = {}

    def _system(self, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """The columns in use and their ridge."""
        strength = np.array([choice.get(term, np.nan) if term else 1e-6 for term in self.terms])
        squares = np.diag(self.gram)[:-1]
        columns = np.flatnonzero(np.isfinite(strength) & (squares > 1e-18 * self.gram[-1, -1] + 1e-300))
        whole = squares[self.feature[columns]]
        departure = self.regime[columns] >= 0
        # A regime with few rows stays near the common coefficients.
        few_rows = np.where(departure, _DEPARTURE_STRENGTH * squares[columns] + 200 * whole / self.n_rows, 0)
        return columns, strength[columns] * np.where(departure, squares[columns], whole) + few_rows

    def fold_losses(self, choice: Choice) -> np.ndarray:
        key = tuple(sorted(choice.items()))
        if key not in self._losses:
            columns, ridge = self._system(choice)
            grams = self.grams[:, columns][:, :, columns]
            pulls = self.grams[:, columns, -1]
            losses = self.grams[:, -1, -1].copy()
            whole, pull = grams.sum(axis=0) + np.diag(ridge), pulls.sum(axis=0)
            for fold in range(len(losses) if len(columns) else 0):
                weights = _solve(whole - grams[fold], pull - pulls[fold])
                losses[fold] += weights @ (grams[fold] @ weights - 2 * pulls[fold])
            self._losses[key] = losses
        return self._losses[key]

    def coefficients(self, choice: Choice) -> np.ndarray:
        """As `(regime, feature)`."""
        columns, ridge = self._system(choice)
        table = np.zeros((self.n_regimes, self.feature.max() + 1))
        if len(columns):
            weights = _solve(self.gram[np.ix_(columns, columns)] + np.diag(ridge), self.gram[columns, -1])
            for column, weight in zip(columns, weights, strict=True):
                regime = self.regime[column]
                table[slice(None) if regime < 0 else regime, self.feature[column]] += weight
        return table

    def _best_strength(self, choice: Choice, term: str) -> Choice:
        options = [choice | {term: strength} for strength in _STRENGTHS[::-1]]
        totals = np.array([self.fold_losses(option).sum() for option in options])
        # The margin keeps rounding from deciding between equal losses.
        return options[int(np.argmax(totals <= totals.min() * (1 + 1e-7) + 1e-300))]

    def _wins(self, larger: Choice, smaller: Choice, standard_errors: float) -> bool:
        losses = self.fold_losses(smaller)
        gains = losses - self.fold_losses(larger)
        noise = np.sqrt(len(gains)) * gains.std(ddof=1) if len(gains) > 1 else np.inf
        return bool(gains.sum() > max(_LEAST_GAIN * losses.sum(), standard_errors * noise))

    def tune(self, terms: Sequence[str]) -> Choice:
        choice = dict.fromkeys(terms, _STRENGTHS[1])
        for term in terms:
            choice = self._best_strength(choice, term)
        return choice

    def select(self, terms: Sequence[str]) -> Choice:
        """Start from all terms, since some help only together, and drop those that do not earn their place."""
        choice = self.tune(terms)
        while choice:
            smaller = [{k: v for k, v in choice.items() if k != term} for term in choice]
            idle = [option for option in smaller if not self._wins(choice, option, 0.5)]
            if not idle:
                break
            totals = np.array([self.fold_losses(option).sum() for option in idle])
            choice = idle[int(np.argmax(totals <= totals.min() * (1 + 1e-7) + 1e-300))]
        for term in list(choice):
            choice = self._best_strength(choice, term)
        return choice if self._wins(choice, {}, 1.0) else {}


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return linalg.lapack.dposv(matrix, vector)[1]
