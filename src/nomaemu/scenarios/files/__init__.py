"""Users' files: `formats/` makes rows of them, which `logs/` and `positions/` interpret."""
