"""The monitor's commands. Each imports what it needs when it runs, so that help is quick."""

from sigmaspec import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    names = "monitor", "results", "lab", "reprocess", "backup", "restore"
    return {name: f"{__name__}.{name}:{name}" for name in names}


@hookimpl
def register_readers() -> dict[str, str]:
    return {"results": "sigmaspec_daemon._history.reader:ResultsReader"}
