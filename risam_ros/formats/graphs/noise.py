"""From the numbers after an edge's pose to an information matrix that a solver can use."""

from pathlib import Path
from typing import Literal

import numpy as np

from risam_ros.formats.errors import FileError

from .records import Table

MatrixKind = Literal["information", "sqrt-information", "covariance"]

ASSUMED_SIGMA_M = 0.1
ASSUMED_SIGMA_RAD = 0.05
_UNMEASURED_INFORMATION = 1e-4
_TORO_TO_ROWS = [0, 1, 4, 2, 5, 3]  # TORO writes xx xy yy tt xt yt
_ROW_DIAGONAL, _TORO_DIAGONAL = [0, 3, 5], [0, 2, 3]
_HOW_TO_CHANGE = "pass --matrix if they are something else"


def information_matrices(
    path: Path, table: Table, triangles: np.ndarray, kind: MatrixKind | None, warnings: list[str]
) -> np.ndarray:
    """One positive definite matrix per row of `triangles`, translation first. What was assumed joins `warnings`."""
    dof, name, lines = table.tag.dof, table.tag.name, np.asarray(table.lines)
    matrices: np.ndarray = np.zeros((len(lines), dof, dof))
    if triangles.size:
        triangles, kind = _in_row_order(name, triangles, kind, warnings)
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

    zeros = diagonals == 0
    if kind == "covariance":
        warn(zeros.any(axis=1), "have a variance of zero: assumed the default on that axis")
        diagonals[zeros] = np.broadcast_to(sigmas**2, zeros.shape)[zeros]
    else:
        warn(zeros.any(axis=1), "have no information on some axis: that axis is held only weakly")
        diagonals[zeros] = _UNMEASURED_INFORMATION

    broken = _indefinite(matrices)
    warn(broken, "have a matrix that is not positive definite: the correlations that make it so were dropped")
    matrices[broken, :translations, translations:] = matrices[broken, translations:, :translations] = 0
    broken[broken] = _indefinite(matrices[broken])
    matrices[broken] *= np.eye(dof)
    return np.linalg.inv(matrices) if kind == "covariance" else matrices


def _in_row_order(
    name: str, triangles: np.ndarray, kind: MatrixKind | None, warnings: list[str]
) -> tuple[np.ndarray, MatrixKind]:
    """The triangles row by row, and what they hold. Several programs write the same 2D tags in their own ways."""
    if name in ("EDGE_SE3:QUAT", "EDGE3"):
        return triangles, kind or "information"
    # The wrong order puts an off-diagonal number, usually zero and often negative, on the diagonal.
    fits_rows, fits_toro = ((triangles[:, at] > 0).all(axis=1).mean() for at in (_ROW_DIAGONAL, _TORO_DIAGONAL))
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


def _indefinite(matrices: np.ndarray) -> np.ndarray:
    # Scaled to a unit diagonal first, so that axes in very different units do not look singular.
    scale = np.sqrt(np.einsum("nii->ni", matrices))
    return np.linalg.eigvalsh(matrices / scale[:, :, None] / scale[:, None, :])[:, 0] < 1e-12
