"""CAVI and Gibbs, in NumPy and SciPy. They share no arithmetic with SVI, so that each engine checks the others."""
