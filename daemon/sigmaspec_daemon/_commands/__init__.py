"""The monitor's commands. Each imports what it needs when it runs, so that help is quick."""

from sigmaspec import hookimpl


@hookimpl
def register_commands() -> dict[str, str]:
    return {
        name: f"{__name__}.{name}:{name}" for name in ("monitor", "results", "lab", "reprocess")
    }
