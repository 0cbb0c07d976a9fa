"""The closed-form posterior of the Gaussian templates: draws, evidence and results by area."""
