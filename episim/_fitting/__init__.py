"""Case tables, estimation and forecasts."""
