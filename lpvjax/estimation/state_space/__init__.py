"""An `LPVSS` as a prediction-error problem: its units, structure and state basis."""
