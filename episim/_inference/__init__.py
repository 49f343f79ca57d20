"""Estimates from case data, their uncertainty, and forecasts."""
