"""The error of a failed step."""


class SolverError(RuntimeError):
    """A step diverged or gave NaN.

    Attributes:
        seed: The seed of the failed sample's path; None for the user's own increments.
        sample: Its index.
        step: The failed step, counted from 1; 0 is the initial state.
    """

    def __init__(
        self, message: str, seed: int | None = None, sample: int = 0, step: int = 0
    ) -> None:
        super().__init__(message)
        self.seed, self.sample, self.step = seed, sample, step
