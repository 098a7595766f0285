"""The paper's four experiments and two ablations, and the ablation of the default's shortcuts, as lists of trials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from risam_ros.solver.params import SHORTCUTS

from .false_loops import Kind
from .methods import ORACLE
from .trial import Conditions, Source, Trial

_COMPARED = ("default", "paper", "gnc", "pcm", "gm", "maxmix", "huber", "switchable", "dcs", ORACLE)


@dataclass(frozen=True)
class Plan:
    """What a user chooses. Whatever is None or empty is left to each experiment."""

    sources: tuple[Source, ...] = ()
    methods: tuple[str, ...] = ()
    poses: int | None = None
    trials: int | None = None
    percent: tuple[float, ...] = ()
    degrees: tuple[float, ...] = ()
    kind: Kind = "identity"
    seed: int = 0


@dataclass(frozen=True)
class Experiment:
    """`world` and `trials` are small enough that all experiments together take about a minute."""

    title: str
    settings: Callable[[Plan], dict[str, Conditions]]
    methods: tuple[str, ...]
    world: Source
    trials: int = 1
    timed: bool = False
    """Its trials run one at a time, and its tables show their times."""
    takes_files: bool = True


def _percents(*usual: float) -> Callable[[Plan], dict[str, Conditions]]:
    return lambda plan: {f"{each:g}% false": Conditions(each, plan.kind) for each in plan.percent or usual}


def _noise_levels(plan: Plan) -> dict[str, Conditions]:
    return {f"{each:g}° noise": Conditions(None, plan.kind, each) for each in plan.degrees or (0.1, 1, 5)}


def _hardships(plan: Plan) -> dict[str, Conditions]:
    """Each shortcut earns its place on a different kind of trouble."""
    return {
        name: conditions
        for each in plan.percent or (30,)
        for name, conditions in {
            f"{each:g}% false": Conditions(each, plan.kind),
            f"{each:g}% false, in groups": Conditions(each, "grouped"),
            f"{each:g}% false, sigmas ×0.1": Conditions(each, plan.kind, sigma_times=0.1),
            f"{each:g}% false, sigmas ×10": Conditions(each, plan.kind, sigma_times=10),
        }.items()
    }


EXPERIMENTS = {
    "outliers": Experiment("Experiment 1: outlier quantity", _percents(10, 30, 50), _COMPARED, Source("grid", 150), 2),
    "initialization": Experiment(
        "Experiment 2: initialisation", _noise_levels, _COMPARED, Source("grid", 150), 2, takes_files=False
    ),
    "runtime": Experiment("Experiment 3: run time", _percents(30), _COMPARED, Source("grid", 250), timed=True),
    "dimensionality": Experiment("Experiment 4: three dimensions", _percents(10), _COMPARED, Source("sphere", 100)),
    "step": Experiment("Ablation 1: RISE steps", _percents(30), ("paper", "paper-rise"), Source("town", 300)),
    "mu-init": Experiment(
        "Ablation 2: constant μ_init", _percents(30), ("paper", "paper-constant-mu"), Source("grid", 200), timed=True
    ),
    "shortcuts": Experiment(
        "Ablation 3: each shortcut off",
        _hardships,
        ("default", *(f"no-{shortcut}" for shortcut in SHORTCUTS), ORACLE),
        Source("grid", 150),
        timed=True,
    ),
}


def trials_of(name: str, plan: Plan) -> Iterator[Trial]:
    """Seed by seed, so that a run cut short has whole trials; within a seed, all methods meet the same world."""
    experiment = EXPERIMENTS[name]
    generated = Source(experiment.world.name, plan.poses or experiment.world.poses)
    for seed in range(plan.seed, plan.seed + (plan.trials or experiment.trials)):
        for source in plan.sources if plan.sources and experiment.takes_files else (generated,):
            for setting, conditions in experiment.settings(plan).items():
                for method in experiment.methods:
                    if not plan.methods or method in plan.methods:
                        yield Trial(name, source, setting, conditions, seed, method)
