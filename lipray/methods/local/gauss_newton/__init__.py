"""Steps for a fit: Gauss-Newton on a model of the residuals."""
