"""What the engines share when they predict responses that are left out."""
