"""The marginal covariance of any variable, whether or not it is in the tree. Reading it changes nothing."""

import numpy as np

from risam_ros.solver.arrays import Matrix

from . import lie
from .odometry import Chain
from .smoother import Smoother
from .tree import Tree


def marginal_covariance(smoother: Smoother, key: int) -> Matrix | None:
    """None if the measurements do not determine it."""
    covariance = _given_anchors(smoother, key)
    if covariance is not None and (hidden := smoother.anchors.hidden_variance(key)):
        root, variance = hidden
        carry = smoother.trajectory.at(key).between(smoother.trajectory.at(root)).AdjointMap()
        covariance = covariance + variance * carry @ carry.T
    return covariance


def _given_anchors(smoother: Smoother, key: int) -> Matrix | None:
    tree = smoother.whole_tree()
    steps = []  # A branch may leave a dead-reckoned pose of another chain.
    while key not in tree and key not in smoother.trajectory.loose:
        chain, index = smoother.odometry.sites[key]
        skeleton = smoother.trajectory.skeleton(chain)
        if index < skeleton.nodes[0]:
            place, offset = smoother.places.place_of(key)
            carry, covariance = lie.adjoint(lie.inverse(offset)[None])[0], tree.joint_covariance([place])
            covariance = None if covariance is None else carry @ covariance @ carry.T
            break
        if index < skeleton.nodes[-1]:
            covariance = _between_nodes(smoother, tree, chain, index)
            break
        steps.append((chain, skeleton.nodes[-1], index))
        key = chain.keys[skeleton.nodes[-1]]
    else:
        covariance = tree.joint_covariance([key]) if key in tree else None
    if covariance is None:
        return None
    for chain, start, end in reversed(steps):
        carry = _adjoint(chain, end, start)
        covariance = carry @ covariance @ carry.T + _compounded(smoother, chain, start, end)
    return covariance


def _between_nodes(smoother: Smoother, tree: Tree, chain: Chain, index: int) -> Matrix | None:
    """The pose is where its odometry from the node before puts it, plus its share of the edge's error."""
    start, end = smoother.trajectory.skeleton(chain).around(index)
    joint = tree.joint_covariance([chain.keys[start], chain.keys[end]])
    if joint is None:
        return None
    from_start, from_end = _adjoint(chain, index, start), _adjoint(chain, index, end)
    before = _compounded(smoother, chain, start, index)
    share = before @ np.linalg.inv(before + from_end @ _compounded(smoother, chain, index, end) @ from_end.T)
    blend = np.hstack([from_start - share @ from_start, share @ from_end])
    return np.asarray(blend @ joint @ blend.T + before - share @ before)


def _adjoint(chain: Chain, new: int, old: int) -> Matrix:
    return np.asarray(lie.adjoint((lie.inverse(chain.reckoned[new]) @ chain.reckoned[old])[None])[0])


def _compounded(smoother: Smoother, chain: Chain, start: int, end: int) -> Matrix:
    return np.asarray(smoother.trajectory.skeleton(chain).compounded(np.array([start]), np.array([end]))[0])
