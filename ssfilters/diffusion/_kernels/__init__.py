"""Compiled loops of the diffusion filters. They compute; the modules above them decide."""
