"""`update`: new records, together with what a model already knows."""
