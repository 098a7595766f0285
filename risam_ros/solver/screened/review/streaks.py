"""Runs among measurements that are no loops, such as fixes: those that are rejected in a row, and are off alike."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.model.errors import mahalanobis
from risam_ros.solver.screened.model.record import Record

from .runs import Events

_LOOKED_BACK = 12


def streaks(is_in: NDArray[np.bool_], residuals: Matrix, noise: Matrix, if_alone: Matrix) -> tuple[Events, Matrix]:
    """The events, and each measurement's log density if it is false. `if_alone` is that of a lone false one.

    A rejected one follows those just before it if their offset explains it better than chance does.
    """
    numbers, if_false, out = np.arange(len(is_in)), if_alone.copy(), np.flatnonzero(~is_in)
    blocks = is_in.cumsum()[out]
    if len(later := 1 + np.flatnonzero(np.diff(blocks) == 0)):
        before = sliding_window_view(np.r_[[-1] * _LOOKED_BACK, np.arange(len(out))], _LOOKED_BACK)[later]
        is_same = (before >= 0) & (blocks[before] == blocks[later, None])
        offsets = np.nanmedian(np.where(is_same[:, :, None], residuals[out][before], np.nan), axis=1)
        widened = noise[out[later]] * (1 + 1 / is_same.sum(axis=1))[:, None, None]
        chi2, log_det = mahalanobis(residuals[out[later]] - offsets, widened)
        if_following = -(chi2 + log_det + residuals.shape[1] * math.log(math.tau)) / 2
        follows = if_following > if_alone[out[later]]
        if_false[out[later[follows]]] = if_following[follows]
        numbers[out[later[follows]]] = out[blocks.searchsorted(blocks[later[follows]])]
    sizes, ones = np.bincount(numbers)[numbers], np.ones(len(is_in), np.int64)
    return Events(numbers, sizes, numbers, ones, ones > 0, Record.of(numbers, is_in, ones)), if_false
