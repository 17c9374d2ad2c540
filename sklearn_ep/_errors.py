"""The exceptions that the parts of the package use to talk to each other."""


class NonFiniteError(ValueError):
    """A user's function returned NaN or infinity. A method may answer by shortening its step."""


class ParameterRangeError(ValueError):
    """A parameter is outside the range that the problem's constants allow. A sweep skips it."""


class UnsupportedProblemError(ValueError):
    """A method cannot take this problem, by its kind or by its size."""


class ProgramError(RuntimeError):
    """A convex program over the feasible set could not be solved."""
