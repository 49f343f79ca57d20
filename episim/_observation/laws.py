"""Laws of a report, given the value that the model expects."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

_LARGEST_MEAN = 1e15  # NumPy draws no counts far beyond this, and their noise is nothing


class AbstractLaw(ABC):
    """The reporting noise of one series."""

    @abstractmethod
    def variance(self, expected: np.ndarray) -> np.ndarray:
        """Return the variance of each report."""

    @abstractmethod
    def sample(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one report for each expected value, in order."""


@dataclass(frozen=True)
class CountLaw(AbstractLaw):
    """Counts with variance m + m²/k. An infinite `dispersion` k gives Poisson counts."""

    dispersion: float = np.inf

    def variance(self, expected: np.ndarray) -> np.ndarray:
        mean = np.maximum(expected, 0)
        return mean + mean**2 / self.dispersion

    def sample(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean, k = np.minimum(np.maximum(expected, 0), _LARGEST_MEAN), self.dispersion
        counts = rng.poisson(mean) if k == np.inf else rng.negative_binomial(k, k / (k + mean))
        return np.where(expected > _LARGEST_MEAN, expected, counts)


@dataclass(frozen=True)
class NormalLaw(AbstractLaw):
    """Normal errors with variance a + b·|m| + c·m²."""

    coefficients: tuple[float, ...]

    @classmethod
    def fitted_to(cls, expected: np.ndarray, errors: np.ndarray) -> Self:
        """Regress the squared errors on the expected values, with no coefficient below zero."""
        if not errors.any():
            return cls((0.0, 0.0, 0.0))
        units = (np.abs(expected).max() or 1.0) ** np.arange(3)
        powers = np.abs(expected)[:, None] ** np.arange(3) / units
        mean_square = np.mean(errors**2)
        variance = np.full(len(errors), mean_square)
        # A squared error scatters in proportion to its variance, so weights follow each round.
        for _ in range(10):
            found, _ = optimize.nnls(
                powers * (mean_square / variance)[:, None], errors**2 / variance
            )
            variance = (variance + mean_square * np.maximum(powers @ found, 1e-6)) / 2
        return cls(tuple((mean_square * found / units).tolist()))

    def scaled(self, ratio: float) -> Self:
        """Return the law with `ratio` times the variance."""
        return type(self)(tuple(ratio * coefficient for coefficient in self.coefficients))

    def variance(self, expected: np.ndarray) -> np.ndarray:
        constant, linear, square = self.coefficients
        return constant + linear * np.abs(expected) + square * expected**2

    def sample(self, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return expected + np.sqrt(self.variance(expected)) * rng.standard_normal(len(expected))
