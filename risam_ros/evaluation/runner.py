"""Run trials, and keep each result as it comes."""

import os
import signal
from collections.abc import Iterable, Iterator

from joblib import Parallel, delayed

from .experiments import EXPERIMENTS
from .results import Result, ResultStore
from .trial import Trial, run_trial


def unfinished(trials: Iterable[Trial], store: ResultStore) -> list[Trial]:
    return [trial for trial in trials if trial.blank.trial not in store.results]


def run_trials(trials: list[Trial], store: ResultStore, jobs: int) -> Iterator[Result]:
    """Accuracy trials are spread over `jobs` processes. Timed ones then run here, with nothing beside them."""
    timed = [trial for trial in trials if EXPERIMENTS[trial.experiment].timed]
    spread = [trial for trial in trials if not EXPERIMENTS[trial.experiment].timed]
    if spread:
        pool = Parallel(min(jobs, len(spread)), return_as="generator_unordered", batch_size=1)
        for result in pool(delayed(_run_for)(os.getpid(), trial) for trial in spread):
            store.add(result)
            yield result
    for trial in timed:
        result, seconds = run_trial(trial)
        store.add(result, seconds if trial.experiment == "runtime" else ())
        yield result


def _run_for(parent_pid: int, trial: Trial) -> Result:
    if os.getpid() != parent_pid:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle; it ends its workers.
    return run_trial(trial)[0]
