"""``sigmaspec plugins``."""

from collections import Counter

from .._exceptions import SigmaspecError
from .._registry.loading import KINDS, registry


def plugins() -> None:
    """List the installed methods and other plugins, and any that are broken."""
    for kind, label in KINDS.items():
        entries = registry().entries(kind)
        uses = Counter(entry.name for entry in entries)
        for entry in entries:
            try:
                note = (entry.load().__doc__ or "").strip().partition("\n")[0]
                if problem := entry.wrong_base():
                    note = f"UNUSABLE: {problem}"
            except SigmaspecError as error:
                note = f"UNAVAILABLE: {error}"
            if uses[entry.name] > 1:
                note = f"CLASH: write '{entry.package}/{entry.name}' to choose this one. {note}"
            print(f"{label:<19}{entry.name:<22} {entry.package:<12} {note}")
    for problem in registry().problems:
        print(problem)
