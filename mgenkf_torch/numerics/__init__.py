"""Grids, stencils, boundaries and their analysis."""
