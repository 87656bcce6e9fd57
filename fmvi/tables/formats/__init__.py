"""From a file's bytes to a `Table`, for each kind of file."""
