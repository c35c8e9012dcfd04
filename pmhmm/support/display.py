"""One way for all results to show themselves, in a terminal and in a notebook."""

import html
import itertools
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from rich import progress
from rich.console import Console

from pmhmm.support.types import Array

Block: TypeAlias = str | pd.DataFrame
K = TypeVar("K")
V = TypeVar("V")


class Heading(str):
    """A block that opens a part of a result."""


def printable(text: object) -> str:
    """Text with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def tell(lines: Iterable[str]) -> None:
    """On standard error, which keeps the result alone on standard output."""
    for line in lines:
        print(printable(line), file=sys.stderr)


def number(value: float) -> str:
    """Four significant digits, and at least two decimals for large values."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    return f"{value:.2f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"


def listing(items: Sequence[object], most: int = 10) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


def joined(items: Iterable[object], word: str = "and") -> str:
    """As in "a, b and c"."""
    *most, last = map(str, items)
    return f"{', '.join(most)} {word} {last}" if most else last


def states_in_words(*orders: int) -> str:
    """As in "1 state" or "2 and 3 states"."""
    return "1 state" if orders == (1,) else f"{joined(orders)} states"


def state_titles(n_states: int, names: Sequence[object] | None) -> list[str]:
    return [*map(str, names)] if names else [f"state {k}" for k in range(n_states)]


def cell_names(name: str, labels: Iterable[Iterable[object]]) -> list[str]:
    """As "mu[rest, depth]", from the labels of each axis."""
    cells = itertools.product(*labels)
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.map(lambda cell: number(cell) if isinstance(cell, float) else printable(cell))
    return cells.rename(index=printable, columns=printable)


def _text(block: Block) -> str:
    if not isinstance(block, str):
        return f"\n{_cells(block).to_string()}\n"
    lines = textwrap.fill(printable(block), 100, subsequent_indent="  ", break_on_hyphens=False)
    return f"\n{lines}" if isinstance(block, Heading) else lines


def as_text(blocks: list[Block]) -> str:
    return "\n".join(map(_text, blocks)).replace("\n\n\n", "\n\n").strip("\n")


def _html(block: Block) -> str:
    if not isinstance(block, str):
        return f'<div style="overflow-x: auto">{_cells(block).to_html(border=0)}</div>'
    text = html.escape(printable(block))
    return f"<p><strong>{text}</strong></p>" if isinstance(block, Heading) else f"<p>{text}</p>"


def as_html(blocks: list[Block]) -> str:
    return "\n".join(map(_html, blocks))


class Result(ABC):
    """Something made of paragraphs and tables. Its doubts are among them wherever it is shown."""

    @abstractmethod
    def _blocks(self) -> list[Block]: ...

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def blocks_of(result: Result) -> list[Block]:
    """For a result that shows another within itself."""
    return result._blocks()


def note_blocks(notes: tuple[str, ...]) -> list[Block]:
    return [f"Note: {note}" for note in notes]


def headed_list(title: str, items: Iterable[str]) -> list[Block]:
    listed = [f"- {item}" for item in items]
    return [Heading(title), *listed] if listed else []


def read_only(values: ArrayLike, dtype: DTypeLike = float) -> Array:
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


class FrozenDict(Mapping[K, V]):
    """A mapping that cannot be changed and, unlike `MappingProxyType`, can be pickled."""

    def __init__(self, items: Any = ()) -> None:
        self._items: dict[K, V] = dict(items)

    def __getitem__(self, key: K) -> V:
        if key not in self._items:
            raise KeyError(f"{key!r} is not among {list(self._items)}")
        return self._items[key]

    def __iter__(self) -> Iterator[K]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


# A progress bar on standard error.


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
    # On a terminal, what is printed meanwhile goes above the bar.
    console, above = Console(stderr=True), sys.stdout.isatty()
    with progress.Progress(*columns, console=console, redirect_stdout=above) as bar:
        task = bar.add_task(names[0], total=len(names))
        yield lambda name: bar.update(task, description=name, completed=names.index(name))
        bar.update(task, description="done", completed=len(names))
