"""From a mixed model's draws to rates by area, on arrays."""
