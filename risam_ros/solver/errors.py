"""The exceptions that the solver raises. After any of them the solver is as it was before the call."""


class RisamError(Exception):
    """Base of every error that this package raises for bad input."""


class InvalidFactorError(RisamError):
    """A factor cannot be evaluated, is not finite, or has no usable noise model."""


class InvalidValueError(RisamError):
    """An initial value is missing, given twice, not finite, or of a type that the solver cannot hold."""


class InvalidParameterError(RisamError):
    """A setting or an argument is outside its range."""


class UnknownIdError(RisamError):
    """A key or a factor id that the solver does not have."""
