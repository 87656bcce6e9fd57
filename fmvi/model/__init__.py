"""What is assumed: families, links, priors, linear predictors and the Pyro model."""
