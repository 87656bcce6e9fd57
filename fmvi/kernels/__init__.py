"""The arithmetic that is compiled, on plain arrays. It imports neither torch nor the rest of fmvi's model."""
