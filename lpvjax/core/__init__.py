"""What every layer needs: types, errors, checks, files, devices and threads."""
