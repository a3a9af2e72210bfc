"""Exact filters for a scalar state with rational noises."""
