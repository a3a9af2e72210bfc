"""Estimators of the volatility model."""
