"""What all settings share: strict keys, and sections whose name chooses an implementation."""

import contextlib
import functools
import operator
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError, ValidationError

from hbf.errors import InputError, suggest
from hbf.settings.importer import PREFIX
from hbf.settings.plugins import load_class
from hbf.settings.process import kept_switches


def error_at(location: tuple[str | int, ...], message: str) -> ValidationError:
    """Return an error that a validator raises to blame the key at `location` below its own."""
    details = InitErrorDetails(
        type=PydanticCustomError("setting", "{message}", {"message": message}), loc=location, input=None
    )
    return ValidationError.from_exception_data("settings", [details])


class SettingsError(InputError, ValidationError):
    """Pydantic's error as an `InputError`, which reads as its first complaint: `key: message`."""

    def __str__(self) -> str:
        first = self.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg'].removeprefix('Value error, ')}"


def input_error(error: ValidationError) -> SettingsError:
    """Return the same complaints as an `InputError`."""
    details = [
        InitErrorDetails(
            type=PydanticCustomError(one["type"], one["msg"], one.get("ctx")), loc=one["loc"], input=one["input"]
        )
        for one in error.errors()
    ]
    return SettingsError.from_exception_data(error.title, details)


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    """Within this, invalid settings raise an `InputError`."""
    try:
        yield
    except ValidationError as error:
        raise input_error(error) from None


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys, NaN, and true or false in place of a number."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    if not TYPE_CHECKING:  # which takes the signature from the fields

        def __init__(self, /, **keys: Any) -> None:
            with refusing():
                super().__init__(**keys)

        __init__.__pydantic_base_init__ = True  # so that validation does not go through it

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(PREFIX):  # nothing shows a plug-in's docstrings, and finding them takes 30 ms
            cls.model_config["use_attribute_docstrings"] = False

    def __hash__(self) -> int:
        """By content, so that a plug-in's settings may hold lists."""
        return hash(self.model_dump_json())

    @classmethod
    def key_names(cls) -> list[str]:
        """Return the keys as a study file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def unused_keys(self, system: Any) -> dict[str, str]:
        """Return the keys that cannot change a result in `system`, each with the reason."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            known = cls.key_names()
            for key in given:
                if key not in known:
                    raise error_at((str(key),), f"unknown key. {suggest(key, known)}")
        return given

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool):
            annotation = cls.model_fields[str(info.field_name)].annotation
            if bool not in (annotation, *get_args(annotation)):
                raise ValueError(f"{str(value).lower()} is not a value for this key")
        return value


class Component(Settings):
    """Settings of something that can be built: a network, a channel model or a baseline."""

    tag: ClassVar[str] = "name"
    """The key that says which one."""
    implementation: ClassVar[str | None] = None
    """`module:Class` of a built-in. A plug-in's reference is the value of its tag."""

    @property
    def plugin(self) -> str | None:
        """The reference of the user's class, or None for a built-in."""
        return None if self.implementation else str(getattr(self, self.tag))

    def check(self, system: Any) -> None:
        """Raise InputError if these settings cannot work in `system`."""

    def build(self, system: Any) -> Any:
        """Return the implementation, made for `system` with these settings."""
        self.check(system)
        if self.implementation:
            return load_class(self.implementation)(system, self)
        with kept_switches():
            return load_class(getattr(self, self.tag))(system, self)


class Family:
    """The built-in variants of a section, and the rule that finds a plug-in's."""

    def __init__(self, base: type[Component], *builtins: type[Component]) -> None:
        """The first of `builtins` is the default."""
        self.base = base
        self.builtins = {variant.model_fields[base.tag].default: variant for variant in builtins}

    def variant(self, section: Mapping[str, Any]) -> type[Component]:
        """Return the settings class that the tag of `section` chooses."""
        name = section.get(self.base.tag, next(iter(self.builtins)))
        if isinstance(name, str) and name in self.builtins:
            return self.builtins[name]
        if not isinstance(name, str) or ":" not in name:
            raise InputError(f"'{name}' is unknown. {suggest(name, self.builtins)} Name your own as file.py:Class.")
        return self.settings_of(load_class(name), name)

    def settings_of(self, plugin: type, name: str) -> type[Component]:
        """Return the settings class that is nested in the class of the plug-in called `name`."""
        settings = getattr(plugin, "Settings", None)
        if not (isinstance(settings, type) and issubclass(settings, self.base)):
            raise InputError(f"'{name}' needs a nested class Settings that extends hbf.{self.base.__name__}")
        return settings

    def parse(self, section: Any) -> Any:
        """Return validated settings from a mapping."""
        if isinstance(section, self.base):
            return section
        if not isinstance(section, Mapping):
            raise InputError(f"expected a mapping such as {{{self.base.tag}: {next(iter(self.builtins))}}}")
        try:
            variant = self.variant(section)
        except InputError as error:
            raise error_at((self.base.tag,), str(error)) from error
        return variant.model_validate(section)

    def annotations(self) -> tuple[PlainValidator, PlainSerializer]:
        """Return the annotations of a field that holds this section."""
        schema = functools.reduce(operator.or_, self.builtins.values())
        return (
            PlainValidator(self.parse, json_schema_input_type=schema),
            PlainSerializer(lambda settings: settings.model_dump(mode="json")),
        )
