"""The ELBO and its natural gradient, in closed form."""
