"""Tests of whether each covariate of a predictor matters."""
