"""From tables and a layout to the subjects of `Data`."""
