"""Typed settings: pydantic does the checking, and its findings become one `InputError` that names each key."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, ParamSpec, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, validate_call

from zdeep.core.errors import InputError
from zdeep.core.spelling import suggestion

P = ParamSpec("P")
T = TypeVar("T")


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Natural = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0, lt=2**63)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]

# A key that may be "auto". It is resolved before anything reads it, so to readers it has its plain type.
if TYPE_CHECKING:
    OrAuto = Annotated[T, "auto"]
else:
    OrAuto = T | Literal["auto"]


class Settings(BaseModel):
    """A frozen group of config keys. Defaults are in conf/, not here."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def keys_of(schema: type[Settings]) -> Iterator[str]:
    """Its dotted keys, and the names of its groups."""
    for name, field in schema.model_fields.items():
        yield name
        if inspect.isclass(field.annotation) and issubclass(field.annotation, Settings):
            yield from (f"{name}.{key}" for key in keys_of(field.annotation))


def explain(error: ValidationError, known: Collection[str], prefix: str = "") -> InputError:
    """One clause a key. The branches of a union each report the same key, and are joined with "or".

    A key that does not exist gets the nearest of `known` as a suggestion.
    """
    reasons: dict[str, list[str]] = {}
    for found in error.errors():
        path = [part for part in found["loc"] if isinstance(part, str) and part.isidentifier()]
        key = prefix + ".".join(part for part in path if part not in ("int", "float", "str", "bool"))
        reason = found["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if found["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            reason = "no such setting" + suggestion(key, known)
        elif found["type"] == "missing_argument" or (found["type"] == "path_type" and found["input"] is None):
            reason = "must be given"
        elif path:
            key += f"={found['input']!r:.60}"
        reasons.setdefault(key, []).append(reason)
    return InputError("; ".join(f"{key}: {', or '.join(why)}".removeprefix(": ") for key, why in reasons.items()))


def checked(init: Callable[P, T]) -> Callable[P, T]:
    """Check an environment's arguments against their annotations."""
    validated = validate_call(init, config=ConfigDict(arbitrary_types_allowed=True, defer_build=True))  # type: ignore[call-overload]

    @functools.wraps(init)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return validated(*args, **kwargs)
        except ValidationError as error:
            known = [f"env.{name}" for name in inspect.signature(init).parameters if name != "self"]
            raise explain(error, known, "env.") from None

    return call


def dotted(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a nested config, under their dotted keys."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
