"""The MAX fits of Cox and Tóth's method."""
