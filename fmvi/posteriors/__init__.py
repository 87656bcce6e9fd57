"""What an engine returns: a distribution over the parameters, which can predict and be summarised."""
