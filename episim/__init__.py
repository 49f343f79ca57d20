"""Stochastic epidemic models: equations in, labelled ensembles and thresholds out."""

from episim._errors import EpisimError, EpisimWarning
from episim._version import __version__

__all__ = ["EpisimError", "EpisimWarning", "__version__"]
