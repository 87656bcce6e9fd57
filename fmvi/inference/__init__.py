"""The ELBO in closed form, its optimisation from several starts, linear response and diagnostics."""
