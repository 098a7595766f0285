"""From the numbers after an edge's pose to an information matrix that a solver can use."""

from pathlib import Path
from typing import Literal

import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.mapping.model.geometry import FREE_INFORMATION

from .records import Table, Tag

MatrixKind = Literal["information", "sqrt-information", "covariance"]

ASSUMED_SIGMA_M = 0.1
ASSUMED_SIGMA_RAD = 0.05
_WEAK_INFORMATION = 1e-4
"""For an axis that odometry leaves free, where nothing else may hold the pose."""
_SINGULAR, _PRINTING_ERROR = 1e-12, 2e-5
_TORO_TO_ROWS = [0, 1, 4, 2, 5, 3]  # TORO writes xx xy yy tt xt yt
_ROW_DIAGONAL, _TORO_DIAGONAL = [0, 3, 5], [0, 2, 3]
_HOW_TO_CHANGE = "pass --matrix if they are something else"


def information_matrices(
    path: Path, table: Table, is_odometry: np.ndarray, kind: MatrixKind | None, warnings: list[str]
) -> np.ndarray:
    """One positive definite matrix for each edge, translation first. What was assumed joins `warnings`."""
    dof, lines = table.tag.dof, np.asarray(table.lines)
    matrices: np.ndarray = np.zeros((len(lines), dof, dof))
    triangles = table.rows[:, table.tag.pose_numbers :]
    if triangles.any():
        triangles, kind = _in_row_order(table.tag, triangles, kind, warnings)
        rows, columns = np.triu_indices(dof)
        matrices[:, rows, columns] = triangles
        if kind == "sqrt-information":
            matrices = matrices.transpose(0, 2, 1) @ matrices
        else:
            matrices[:, columns, rows] = triangles

    def warn(which: np.ndarray, what: str) -> None:
        if which.any():
            warnings.append(f"{which.sum():,} of {len(which):,} edges (the first on line {lines[which][0]}) {what}")

    diagonals = np.einsum("nii->ni", matrices)
    negative = (diagonals < 0).any(axis=1)
    if negative.any():
        raise FileError.at(path, f"the {kind} matrix has a negative number on its diagonal", int(lines[negative][0]))

    missing = ~diagonals.any(axis=1)
    warn(missing, f"state no noise: assumed {ASSUMED_SIGMA_M} m and {ASSUMED_SIGMA_RAD} rad")
    translations = 2 if dof == 3 else 3
    sigmas = np.array([ASSUMED_SIGMA_M] * translations + [ASSUMED_SIGMA_RAD] * (dof - translations))
    matrices[missing] = np.diag(sigmas ** (2 if kind == "covariance" else -2))

    zeros, floors = diagonals == 0, np.where(is_odometry, _WEAK_INFORMATION, FREE_INFORMATION)
    if kind == "covariance":
        warn(zeros.any(axis=1), "have a variance of zero: assumed the default on that axis")
        diagonals[zeros] = np.broadcast_to(sigmas**2, zeros.shape)[zeros]
    else:
        diagonals += zeros * floors[:, None]

    least = _least_eigenvalues(matrices)
    broken = least < _SINGULAR
    if kind != "covariance":
        # A free direction need not lie along an axis: a corridor may run any way.
        singular = broken & (least > -_PRINTING_ERROR)
        matrices[singular] = _lifted(matrices[singular]) + floors[singular, None, None] * np.eye(dof)
        broken &= ~singular
        has_free = zeros.any(axis=1) | singular
        warn(has_free & is_odometry, "have no information on some axis: that axis is held only weakly")
        warn(has_free & ~is_odometry, "are loops with no information on some axis: that axis is free")
    warn(broken, "have a matrix that is not positive definite: the correlations that make it so were dropped")
    matrices[broken, :translations, translations:] = matrices[broken, translations:, :translations] = 0
    broken[broken] = _least_eigenvalues(matrices[broken]) < _SINGULAR
    matrices[broken] *= np.eye(dof)
    return np.linalg.inv(matrices) if kind == "covariance" else matrices


def _in_row_order(
    tag: Tag, triangles: np.ndarray, kind: MatrixKind | None, warnings: list[str]
) -> tuple[np.ndarray, MatrixKind]:
    """The triangles row by row, and what they hold. Several programs write the same 2D tags in their own ways."""
    name, stated = tag.name, triangles[triangles.any(axis=1)]
    if tag.dof == 6:
        return triangles, kind or "information"
    # The wrong order puts an off-diagonal number, usually zero and often negative, on the diagonal.
    fits_rows, fits_toro = ((stated[:, at] > 0).all(axis=1).mean() for at in (_ROW_DIAGONAL, _TORO_DIAGONAL))
    if name in ("EDGE2", "EDGE"):
        if fits_toro >= fits_rows:
            return triangles[:, _TORO_TO_ROWS], kind or "information"
        if kind is None:
            warnings.append(
                f"the {name} matrices are in iSAM's order, not TORO's, so they were read as square roots of "
                f"information; {_HOW_TO_CHANGE}"
            )
        return triangles, kind or "sqrt-information"
    if fits_rows == 0 and fits_toro == 1:
        warnings.append(f"the {name} matrices are in TORO's order, not g2o's, and were read so")
        triangles = triangles[:, _TORO_TO_ROWS]
    if name == "ODOMETRY" and kind is None:
        warnings.append(f"the ODOMETRY matrices were read as covariances, as GTSAM reads them; {_HOW_TO_CHANGE}")
        return triangles, "covariance"
    return triangles, kind or "information"


def _scales(matrices: np.ndarray) -> np.ndarray:
    """What divides each to a unit diagonal, so that axes in very different units do not look singular."""
    roots = np.sqrt(np.einsum("nii->ni", matrices))
    return np.asarray(roots[:, :, None] * roots[:, None, :])


def _least_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """At a unit diagonal. Where Gershgorin's lower bound is clearly positive, as it mostly is, that stands in."""
    scaled = matrices / _scales(matrices)
    least: np.ndarray = 2 - np.abs(scaled).sum(axis=2).max(axis=1)
    unsure = least < _PRINTING_ERROR
    least[unsure] = np.linalg.eigvalsh(scaled[unsure])[:, 0]
    return least


def _lifted(matrices: np.ndarray) -> np.ndarray:
    """Semidefinite matrices, made just definite enough to be factorised."""
    scales = _scales(matrices)
    values, vectors = np.linalg.eigh(matrices / scales)
    lifted = (vectors * values.clip(100 * _SINGULAR)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return np.asarray((lifted + lifted.transpose(0, 2, 1)) / 2 * scales)
