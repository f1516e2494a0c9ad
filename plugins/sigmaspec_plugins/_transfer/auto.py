from .covariance import ResponseTransfer


class AutoTransfer(ResponseTransfer):
    """The default."""
