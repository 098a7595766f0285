"""The exceptions of the mapping layer. A bad message raises none: it becomes a notice or a refused loop."""

from risam_ros.solver import RisamError


class JournalError(RisamError):
    """A journal cannot be opened, read or written. The file is left as it was."""
