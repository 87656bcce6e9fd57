"""CAVI and Gibbs, which check the core. They see a model as plain `arrays`, and share no arithmetic with it."""
