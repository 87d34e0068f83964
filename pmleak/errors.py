"""The errors and warnings that users meet, and helpers that word them."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class PmleakError(Exception):
    """Something the user can put right. The message names the file, line, element or argument."""


class SolveError(PmleakError):
    """The hydraulic equations have no solution for these inputs, or the solver did not find it."""


class PmleakWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `PmleakWarning`, attributed to the first caller outside the package."""
    warnings.warn(message, PmleakWarning, skip_file_prefixes=(str(Path(__file__).parent),))


def in_words(error: BaseException) -> str:
    """An error's message, after its type if it is not one of pmleak's own."""
    return str(error) if isinstance(error, PmleakError) else f"{type(error).__name__}: {error}"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown(what: str, name: object, valid: Iterable[str]) -> PmleakError:
    """Build the error for a name that is not among `valid`, with near names or the whole short list."""
    choices = list(valid)
    by_folded = {choice.casefold(): choice for choice in choices}
    near = [by_folded[match] for match in get_close_matches(str(name).casefold(), by_folded)]
    message = f"Unknown {what} {name!r}."
    if near:
        message += f" Did you mean {' or '.join(map(repr, near))}?"
    if 0 < len(choices) <= 20:
        message += f" Valid names: {', '.join(choices)}."
    return PmleakError(message)
