"""From a fit or a model to tables: summaries, risks, impacts, predictions, cross-validation and comparison."""
