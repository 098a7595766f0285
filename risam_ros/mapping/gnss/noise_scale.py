"""The scale of a noise that holds for a while and then changes, from residuals of which some are outliers."""

import numpy as np

SCALES = 2 ** (np.arange(-3, 29) / 2)
"""The real sigma over the stated one, from about a third up."""
_OUTLIER_SHARE = 0.3
_OUTLIER_SCALES = 10
"""An outlier is from any scale at least twice as large, and about this many of those are likely."""
_CHANGE_NATS = 12.0
"""The price of a change. About six gross residuals in a row pay it."""
_STICKY_NATS = 3.0
"""By how much another path must be better before it is taken, so that a scale between two states does not flicker."""
_PRIOR_NATS = np.where(SCALES > 1, 4.0, 0.0) + np.abs(np.log(SCALES))


class NoiseScale:
    """The Viterbi path of a hidden Markov model whose states are `SCALES`. Later residuals revise earlier scales."""

    def __init__(self) -> None:
        self._costs = _PRIOR_NATS
        self._origins: list[bytes] = []
        self.states = bytearray()
        """For each residual, an index into `SCALES`."""

    def add(self, chi2: float, dimensions: int) -> None:
        """With no dimensions, the residual says nothing."""
        best = int(self._costs.argmin())
        changed = self._costs[best] + _CHANGE_NATS
        self._origins.append(bytes(np.where(self._costs <= changed, np.arange(len(SCALES)), best).tolist()))
        self._costs = np.minimum(self._costs, changed) - self._costs[best]
        if dimensions:
            densities = SCALES**-dimensions * np.exp(-chi2 / 2 / SCALES**2)
            as_outlier = np.append(densities[:1:-1].cumsum()[::-1], [0, 0]) / _OUTLIER_SCALES
            self._costs -= np.log((1 - _OUTLIER_SHARE) * densities + _OUTLIER_SHARE * as_outlier + 1e-300)
        state = int(self._costs.argmin())
        if self.states and self._costs[self.states[-1]] < self._costs[state] + _STICKY_NATS:
            state = self.states[-1]
        self.states.append(state)
        for index in range(len(self.states) - 1, 0, -1):
            state = self._origins[index][state]
            if self.states[index - 1] == state:
                break
            self.states[index - 1] = state

    def since(self, first: int) -> np.ndarray:
        return SCALES[np.frombuffer(self.states[first:], np.uint8)]
