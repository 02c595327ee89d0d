"""The two ways a run goes wrong. Each carries one message that is fit to show a user."""


class InputError(ValueError):
    """A parameter, flag or file is wrong. The message names the file, the place and the cause."""


class SimulationError(RuntimeError):
    """The run cannot go on: it blew up, or its output cannot be written."""
