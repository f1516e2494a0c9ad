"""Runs candidates through joblib, and keeps count of what is done."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from joblib import Parallel, delayed

from sigmaspec import progress_bar

Result = TypeVar("Result")
_BAR_STEPS = 1000


@dataclass(frozen=True)
class Work:
    """A ``share`` of a fit. ``advance`` is told each share of the whole as it gets done."""

    n_jobs: int | None = None
    advance: Callable[[float], None] = lambda share: None
    share: float = 1.0

    def part(self, share: float) -> Self:
        return replace(self, share=self.share * share)

    def run(self, function: Callable[..., Result], jobs: Sequence[Any]) -> list[Result]:
        """Call ``function`` with each job's arguments."""
        results = []
        # The time goes on LAPACK, so threads do as well as processes, and copy no spectra.
        parallel = Parallel(self.n_jobs, prefer="threads", return_as="generator")
        for result in parallel(delayed(function)(*job) for job in jobs):
            results.append(result)
            self.advance(self.share / len(jobs))
        return results


@contextmanager
def shown_work(title: str, n_jobs: int | None) -> Iterator[Work]:
    """Yield the whole of a fit, which moves a progress bar."""
    done = 0.0
    with progress_bar(title) as show:

        def advance(share: float) -> None:
            nonlocal done
            done += share
            show(min(int(done * _BAR_STEPS), _BAR_STEPS - 1), _BAR_STEPS)

        yield Work(n_jobs, advance)
