"""Errors whose message says all that a user needs, so they are shown without a traceback."""


class PostriskError(Exception):
    """Base of the errors that name their cause."""


class InputError(PostriskError):
    """Bad input. The message names the file, the line or key, and the remedy. Exit status 2."""


class RunError(PostriskError):
    """A run cannot go on, such as on a full disk or after too many failed model runs. Exit status 1."""


class ModelCodeError(RunError):
    """The user's Python model has raised an exception."""


class HostFault(RunError):
    """A fault of a computer or of its file system, and not of the model or of a stored file."""


CAN_RESUME = 75  # the exit status EX_TEMPFAIL: try again
TIME_LIMIT = "time limit"  # the cause of a failed model run that took too long
