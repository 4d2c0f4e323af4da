"""The errors and warnings that frimgpu raises on purpose."""


class FrimError(Exception):
    """The base class of every deliberate error. Its message names the cause and the fix."""


class InputError(FrimError, ValueError):
    """An argument, array or file cannot be used as given."""


class FrameError(InputError):
    """One frame of a batch cannot be used; `frame` is its index."""

    def __init__(self, frame: int, problem: str) -> None:
        super().__init__(frame, problem)
        self.frame = frame
        self.problem = problem

    def __str__(self) -> str:
        return f"frame {self.frame} {self.problem}"


class BackendError(FrimError, RuntimeError):
    """A back end, device, cluster or optional package cannot do what was asked."""


class DataWarning(UserWarning):
    """The slopes can be reconstructed, but probably do not mean what the options say."""
