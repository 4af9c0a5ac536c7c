"""Incompressible flow on staggered grids."""
