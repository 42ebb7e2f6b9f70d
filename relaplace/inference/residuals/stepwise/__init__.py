"""One observation after another, for a model that is not linear and Gaussian."""
