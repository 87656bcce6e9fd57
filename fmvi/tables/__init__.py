"""Tables as people save them. It knows no model."""
