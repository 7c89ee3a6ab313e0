"""What every fitter does with its records, whatever the kind of its model."""
