"""Errors, memory checks, atomic writes, progress bars and the process group."""
