"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


@contextmanager
def stages(names: list[str], shown: bool) -> Iterator[Callable[[str], None]]:
    """Starts at the first of `names`. Calling what it yields moves on to the named one."""
    if not shown:
        yield lambda name: None
        return
    columns = (
        progress.TextColumn("{task.description:<14}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(names[0], total=len(names))
        yield lambda name: bar.update(task, description=name, completed=names.index(name))
        bar.update(task, description="done", completed=len(names))
