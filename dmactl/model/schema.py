"""Building blocks for validated input: strict numbers, arrays as JSON, and readable errors."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import CoreSchema, ErrorDetails, core_schema

from dmactl.errors import InvalidError

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]

_LARGEST_MAGNITUDE = 1e30  # products of several such values still fit a double
_PROBLEMS_SHOWN = 5


class Schema(BaseModel):
    """An immutable model that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _refuse_lookalikes(value: Any) -> Any:
    if isinstance(value, bool | str | bytes):
        raise ValueError(f"must be a whole number, not {value!r:.40}")
    return value


def _real_array(value: Any) -> NDArray[Any]:
    try:
        # numpy would pad every number to the length of any text among them: gigabytes.
        cells = () if isinstance(value, np.ndarray) else np.asarray(value, dtype=object).ravel()
        array = np.asarray("" if str in map(type, cells) else value)
    except ValueError:
        raise ValueError("must be numbers in rows of equal length") from None
    if array.dtype.kind not in "iuf":
        raise ValueError("must hold numbers only")
    if not (np.abs(array) <= _LARGEST_MAGNITUDE).all():
        raise ValueError(f"must hold finite numbers, none beyond {_LARGEST_MAGNITUDE:g}")
    return array


def _integer_array(value: Any) -> Integers:
    array = _real_array(value)
    if (array != np.round(array)).any() or (np.abs(array) > 2**53).any():
        raise ValueError("must hold whole numbers")
    return array.astype(np.int64)


def complex_from_json(value: Any) -> Complexes:
    """Read `{"re": ..., "im": ...}`, or take an array that is already in memory."""
    if not isinstance(value, Mapping):
        if not isinstance(value, np.ndarray) and not _holds_complex(value):
            raise ValueError('must be a complex array: {"re": [...], "im": [...]}')
        value = {"re": np.real(value), "im": np.imag(value)}
    if set(value) != {"re", "im"}:
        raise ValueError('must have the keys "re" and "im", and no others')
    real, imaginary = _real_array(value["re"]), _real_array(value["im"])
    if real.shape != imaginary.shape:
        raise ValueError(f"re has shape {real.shape} but im has {imaginary.shape}")
    return np.asarray(real + 1j * imaginary, dtype=np.complex128)


def _real_readings(value: Any) -> Reals:
    """As measured: null is NaN, and whoever takes the array says what a NaN means."""
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return value
    cells = np.asarray(value, dtype=object)
    if not set(map(type, cells.ravel())) <= {int, float, type(None)}:
        raise ValueError("must be numbers or null, in rows of equal length")
    return cells.astype(np.float64)


def _complex_readings(value: Any) -> Complexes:
    if isinstance(value, np.ndarray) and value.dtype == np.complex128:
        return value
    if not isinstance(value, Mapping) or set(value) != {"re", "im"}:
        raise ValueError('must be a complex array: {"re": [...], "im": [...]}')
    real, imaginary = _real_readings(value["re"]), _real_readings(value["im"])
    if real.shape != imaginary.shape:
        raise ValueError(f"re has shape {real.shape} but im has {imaginary.shape}")
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values


def _holds_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_complex, value))
    return isinstance(value, complex | np.complexfloating | np.ndarray)


def complex_to_json(array: Complexes) -> dict[str, Any]:
    return {"re": array.real.tolist(), "im": array.imag.tolist()}


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


class _BareOrList:
    def __get_pydantic_core_schema__(self, source: Any, build: GetCoreSchemaHandler) -> CoreSchema:
        schema = build(source)
        # An error for each of a million values would take gigabytes. Models come in hundreds.
        item = next(iter(get_args(source)), None)
        if schema["type"] == "list" and not (
            isinstance(item, type) and issubclass(item, BaseModel)
        ):
            schema = {**schema, "fail_fast": True}
        return core_schema.no_info_before_validator_function(_as_list, schema)


Number = Annotated[float, Field(strict=True)]
WholeNumber = Annotated[int, BeforeValidator(_refuse_lookalikes)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(strict=True, min_length=1, max_length=200)]
# MATLAB's encoder sends a list of one bare.
BareOrList = _BareOrList()
IntegerArray = Annotated[
    Integers,
    PlainValidator(_integer_array),
    PlainSerializer(lambda array: array.tolist(), when_used="json"),
    WithJsonSchema({"type": "array", "title": "integer array"}),
]
RealArray = Annotated[
    Reals,
    PlainValidator(lambda value: _real_array(value).astype(np.float64)),
    PlainSerializer(lambda array: array.tolist(), when_used="json"),
    WithJsonSchema({"type": "array", "title": "real array"}),
]
_COMPLEX_SCHEMA = WithJsonSchema(
    {
        "type": "object",
        "title": "complex array",
        "properties": {"re": {"type": "array"}, "im": {"type": "array"}},
        "required": ["re", "im"],
    }
)
ComplexArray = Annotated[
    Complexes,
    PlainValidator(complex_from_json),
    PlainSerializer(complex_to_json, when_used="json"),
    _COMPLEX_SCHEMA,
]
RealReadings = Annotated[
    Reals, PlainValidator(_real_readings), WithJsonSchema({"type": "array", "title": "real array"})
]
ComplexReadings = Annotated[Complexes, PlainValidator(_complex_readings), _COMPLEX_SCHEMA]


def with_shape(array: NDArray[Any], shape: tuple[int, ...], field: str, axes: str) -> NDArray[Any]:
    """Check a shape, restoring the axes of length one that MATLAB's encoder drops."""
    squeezed = tuple(length for length in shape if length != 1)
    # MATLAB's arrays also have no axes of length one after their second.
    trimmed = array.ndim == 2 and shape == (*array.shape, 1)
    if array.shape not in (shape, squeezed) and not trimmed:
        raise InvalidError(
            f"{field}: has shape {list(array.shape)}, but must be {axes}, here {list(shape)}",
            field=field,
        )
    return array.reshape(shape)


Model = TypeVar("Model", bound=BaseModel)


def parse(model: type[Model], value: Any, **context: Any) -> Model:
    """Validate a value, or raise `InvalidError` naming each field at fault."""
    try:
        return model.model_validate(value, context=context)
    except ValidationError as error:
        details = error.errors(include_url=False)
    problems = [_describe(model, value, detail) for detail in details[:_PROBLEMS_SHOWN]]
    lines = [f"{field}: {text}" if field else text for field, text in problems]
    if len(details) > len(lines):
        lines.append(f"and {len(details) - len(lines)} more")
    raise InvalidError("; ".join(lines), field=problems[0][0])


def _describe(model: type[BaseModel], value: Any, detail: ErrorDetails) -> tuple[str, str]:
    field = _field_path(value, detail["loc"])
    if detail["type"] == "extra_forbidden":
        key = str(detail["loc"][-1])[:60]
        close = difflib.get_close_matches(key, sorted(set(_known_keys(model)) - {key}), n=1)
        return field, "unknown key" + (f" (did you mean {close[0]}?)" if close else "")
    if detail["type"] == "missing":
        return field, "is required"
    if detail["type"] in ("model_type", "model_attributes_type"):
        return field, "must be an object with named keys"
    text = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")[:400]
    text = text.replace(" after validation", "")
    if detail["type"] != "value_error" and isinstance(detail["input"], str | int | float):
        text += f", not {detail['input']!r:.40}"
    return field, text


def _field_path(value: Any, location: tuple[int | str, ...]) -> str:
    """Spell a location as the user would, without the tags that pydantic adds for unions."""
    path = ""
    for step in location:
        if isinstance(step, int):
            path += f"[{step}]"
            if isinstance(value, list | tuple) and step < len(value):
                value = value[step]
        elif isinstance(value, Mapping) and step not in value and step is not location[-1]:
            continue
        else:
            path += f".{step:.60}"
            value = value.get(step) if isinstance(value, Mapping) else None
    return path.removeprefix(".")


def _known_keys(annotation: Any) -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from _known_keys(field.annotation)
    for argument in get_args(annotation):
        yield from _known_keys(argument)
