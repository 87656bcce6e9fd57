"""Fitting a subclass of the Pyro model: what it adds to the log density becomes one more term of the ELBO."""
