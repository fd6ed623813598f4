"""How an option of a method is declared. The declarations are the fields of `Method`."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

from estimators.errors import DataError, unknown


class Option(NamedTuple):
    """An option's definition, from which its flag, scenario key, check and header line are derived.

    Attributes
    ----------
    choices : the values allowed besides the default, if they can be listed
    kind : the type of a value that is typed
    valid : for an option without `choices`, a test of the value and a description of valid values
    read : for an option that a program may give in other forms than a flag can, what reads or refuses them,
        given the value and the name to call it by
    why_no_effect : given a method, why the option has no effect on it; or None if it has one
    words : given a method on which it has an effect, what the header says of it, if anything
    """

    default: Any
    help: str
    choices: tuple[Any, ...] = ()
    kind: type = str
    valid: tuple[Callable[[Any], bool], str] = (lambda value: True, "")
    read: Callable[[Any, str], Any] | None = None
    why_no_effect: Callable[[Any], str | None] = lambda method: None
    words: Callable[[Any], str | None] = lambda method: None

    def check(self, name: str, value: Any) -> None:
        if self.read is not None:
            self.read(value, name)
            return
        choices = (False, True) if self.kind is bool else self.choices
        if choices and value not in (self.default, *choices):
            raise DataError(unknown(name, value, choices))
        is_valid, rule = self.valid
        left_out = value is None and self.default is None
        if not left_out and not is_valid(value):
            raise DataError(f"{name} must be {rule}, not {value!r}.")


def option(default: Any, help: str, *choices: Any, **rest: Any) -> Any:
    return field(default=default, metadata={"option": Option(default, help, choices, **rest)})
