"""An exact algebra of rational probability densities."""
