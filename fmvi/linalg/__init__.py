"""Matrix products, block matrices, iterative solvers and quadrature. Nothing here knows a model."""
