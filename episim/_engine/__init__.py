"""Equations in, compiled vector kernel out. Nothing here knows xarray, dask or any model."""
