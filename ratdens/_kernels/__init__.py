"""Compiled loops. They compute; the modules above them decide."""
