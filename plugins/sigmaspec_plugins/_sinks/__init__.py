"""The ways in which results leave the monitor."""

from sigmaspec import hookimpl


@hookimpl
def register_sinks() -> dict[str, str]:
    return {
        "zeromq": f"{__name__}.zeromq:PublishingSink",
        "opcua": f"{__name__}.opcua:OpcUaSink",
        "prometheus": f"{__name__}.prometheus:PrometheusSink",
    }
