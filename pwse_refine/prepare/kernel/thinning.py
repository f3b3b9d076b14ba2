"""A model with fewer rows for each norm. Its maximal set is only larger, and its linear programs are far quicker."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem

_MANY_ROWS = 24  # with one label
_FEW_VARIABLES = 5  # states and inputs. With no more, all the rows are cheap enough.


def thinned(problem: Problem, model: Model) -> Model | None:
    """None if that is not worth it."""
    if model.n + model.m <= _FEW_VARIABLES:
        return None
    state = _kept(problem.state.labels, model.F)
    pairs = _kept(problem.input.labels + problem.joint.labels, np.c_[model.J, model.G])
    if state.all() and pairs.all():
        return None
    return replace(model, F=model.F[state], f=model.f[state], J=model.J[pairs], G=model.G[pairs], g=model.g[:, pairs])


def _kept(labels: tuple[str, ...], rows: Array) -> Array:
    """A quarter of the rows of each large group, each as unlike the others as it can be."""
    is_kept = np.ones(len(rows), bool)
    for label in dict.fromkeys(labels):
        group = np.flatnonzero([other == label for other in labels])
        if len(group) >= _MANY_ROWS:
            directions = unit(rows[group])
            chosen = [0]
            while len(chosen) < min(len(group) // 4, _MANY_ROWS):
                chosen.append(int((directions @ directions[chosen].T).max(axis=1).argmin()))
            is_kept[np.delete(group, chosen)] = False
    return is_kept
