"""The likelihood of a subject's whole record: its visits, its outcomes and its own effects."""
