"""Stochastic epidemic models: equations in, labelled ensembles and thresholds out.

Names are imported on first use, so that the command line starts at once. ``__init__.pyi`` lists
them.
"""

import importlib

import lazy_loader
import wrapt

from episim._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `ds.epi` must exist whichever of episim and xarray is imported first.
wrapt.register_post_import_hook(lambda _: importlib.import_module("episim._accessor"), "xarray")
# Importing hvplot.xarray replaces `ds.hvplot`, so ours is put back.
wrapt.register_post_import_hook(
    lambda _: importlib.import_module("episim._accessor").attach_hvplot(property), "hvplot.xarray"
)
