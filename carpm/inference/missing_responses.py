"""Draws of a mixed model's missing and censored responses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.models.glmm_recipe import PREDICTED_ETA, GLMMRecipe, MixedRecipe
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import LabelledDraws, Samples


def missing_responses(recipe: MixedRecipe, samples: Samples, rng: np.random.Generator) -> dict[str, LabelledDraws]:
    results = {}
    for prefix, outcome in recipe.outcomes.items():
        if drawn := _of_outcome(outcome, recipe.of_outcome(prefix, samples), rng):
            results[f"{prefix}y_missing"] = drawn[0], prefix + drawn[1], drawn[2]
    return results


def _of_outcome(recipe: GLMMRecipe, samples: Samples, rng: np.random.Generator) -> LabelledDraws | None:
    design, rows = recipe.design, recipe.all_rows.subset(recipe.design.predictable)
    if PREDICTED_ETA in samples:
        X, same = 0 * rows.predictor.X, sp.eye_array(len(rows.low), format="csr")
        rows = replace(rows, predictor=LinearPredictor(X, X[:, 0], {PREDICTED_ETA: same}))
    if not len(rows.low) or not {"beta", *recipe.parameters, *rows.predictor.designs} <= set(samples):
        return None
    is_known, parts = recipe.used[design.predictable], []
    for block in rows.blocks(samples, "Predicting"):
        parts.append(rows.draw(block, rng))
        parts[-1][:, is_known] = rows.completed(block, rng)[:, is_known]
    if design.labels.is_unique:
        return np.vstack(parts), "missing_area", design.labels[design.predictable]
    return np.vstack(parts), "missing_row", pd.Index(design.rows[design.predictable])
