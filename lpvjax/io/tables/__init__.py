"""Records from files and frames."""
