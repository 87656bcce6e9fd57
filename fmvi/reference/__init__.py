"""CAVI and Gibbs, in NumPy and SciPy. Their densities and updates are written apart from SVI's, and so check them."""
