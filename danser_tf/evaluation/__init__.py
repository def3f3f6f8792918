"""How good a model is: figures on held-out rows, baselines, the verdict and the report."""
