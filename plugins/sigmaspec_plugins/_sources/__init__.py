"""The ways in which measurements reach the monitor, and the commands that senders need."""

from sigmaspec import hookimpl


@hookimpl
def register_sources() -> dict[str, str]:
    return {
        "zeromq": f"{__name__}.zeromq:SubscribedSource",
        "zeromq-acked": f"{__name__}.zeromq:AckedSource",
        "folder": f"{__name__}.folder:FolderSource",
    }


@hookimpl
def register_commands() -> dict[str, str]:
    return {name: f"{__name__}.{name}:{name}" for name in ("replay", "keygen")}
