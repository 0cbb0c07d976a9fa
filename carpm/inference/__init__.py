"""The inference calls: from a model to results in the forms of ArviZ and pandas."""
