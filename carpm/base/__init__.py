"""What every layer shares: errors, limits, progress bars, files and small array helpers."""
