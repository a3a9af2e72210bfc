"""Filters, estimators and samplers for heavy-tailed and nonlinear state-space models."""
