"""LLR and XLR: linear models of latency that name RPCs, as column numbers, and select no requests."""

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score

from delagd.model.table import Floats

LLR_NAMED = 5
XLR_FOLDS = 5
XLR_LEAST_GAIN = 0.01


def llr(matrix: Floats, latency: Floats) -> list[int]:
    """Liao et al. (2021): the RPCs whose slowing by one standard deviation adds most to the predicted latency."""
    added = LinearRegression().fit(matrix, latency).coef_ * matrix.std(axis=0)
    return np.argsort(-added, kind="stable")[:LLR_NAMED].tolist()


def xlr(matrix: Floats, latency: Floats, seed: int) -> list[int]:
    """Xiong et al. (2013): keeps adding the RPC that most raises the cross-validated R², while it rises enough."""
    folds = KFold(XLR_FOLDS, shuffle=True, random_state=seed)
    chosen: list[int] = []
    reached = 0.0
    while others := [rpc for rpc in range(matrix.shape[1]) if rpc not in chosen]:
        fits = [
            cross_val_score(LinearRegression(), matrix[:, [*chosen, rpc]], latency, cv=folds).mean() for rpc in others
        ]
        if max(fits) - reached < XLR_LEAST_GAIN:
            break
        chosen.append(others[int(np.argmax(fits))])
        reached = max(fits)
    return chosen
