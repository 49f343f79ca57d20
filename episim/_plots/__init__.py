"""Figures, as HoloViews objects. Nothing here is imported until the first one is drawn."""
