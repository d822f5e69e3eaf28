"""Forecasts of public series and panels, beside the seasonal naive and statsforecast."""
