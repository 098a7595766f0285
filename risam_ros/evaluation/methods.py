"""Every method that a benchmark can run, by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from risam_ros.formats.graphs.pose_graph import PoseGraph
from risam_ros.solver import RiSAMParams
from risam_ros.solver.params import SHORTCUTS

from .baselines import kernels
from .baselines.batch import Gnc, Pcm
from .baselines.switchable import Switchable
from .method import Method, Risam


@dataclass(frozen=True)
class Entry:
    label: str
    make: Callable[[PoseGraph], Method]


def _risam(label: str, params: RiSAMParams) -> Entry:
    return Entry(label, partial(Risam, params=params))


def _without(shortcut: str) -> Entry:
    off: dict[str, Any] = {shortcut: False}
    return _risam(f"default, `{shortcut}` off", RiSAMParams(**off))


ORACLE = "oracle"
"""Stock iSAM2 that is never shown the false loops: the job with no robustness in it."""
BATCH = ("gnc", "pcm")

METHODS = {
    "default": _risam("riSAM, default", RiSAMParams()),
    "paper": _risam("riSAM, paper", RiSAMParams.paper()),
    "gnc": Entry("GNC (batch)", Gnc),
    "pcm": Entry("PCM (batch)", Pcm),
    "gm": Entry("Geman-McClure", partial(kernels.Incremental, kernel=kernels.geman_mcclure)),
    "maxmix": Entry("Max-Mixtures", partial(kernels.Incremental, kernel=kernels.max_mixture)),
    "huber": Entry("Huber", partial(kernels.Incremental, kernel=kernels.huber)),
    "switchable": Entry("Switchable Constraints", Switchable),
    "dcs": Entry("DCS", partial(kernels.Incremental, kernel=kernels.dcs)),
    ORACLE: Entry("iSAM2, true loops only", kernels.Incremental),
    "paper-rise": _risam("paper, RISE steps", RiSAMParams.paper(step="rise")),
    "paper-constant-mu": _risam("paper, constant μ_init", RiSAMParams.paper(adjust_mu_init=False)),
    **{f"no-{shortcut}": _without(shortcut) for shortcut in SHORTCUTS},
}
