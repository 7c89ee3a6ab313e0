"""`identify`: starts, candidates, and the choice among them."""
