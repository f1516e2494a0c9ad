"""Error models."""

from sigmaspec import hookimpl


@hookimpl
def register_error_models() -> dict[str, str]:
    return {
        "uniform": f"{__name__}.stated:UniformError",
        "per-channel": f"{__name__}.stated:ChannelError",
        "proportional": f"{__name__}.stated:ProportionalError",
        "poisson": f"{__name__}.poisson:PoissonError",
        "replicates": f"{__name__}.replicates:ReplicateError",
        "shared": f"{__name__}.correlated:SharedCovariance",
        "full": f"{__name__}.correlated:FullCovariance",
    }
