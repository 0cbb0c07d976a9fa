"""What every layer shares: errors, limits, progress bars and array types."""
