"""Settings in the paper's notation, for legends and LaTeX. Users' text stays text in both."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from pipeline.common.phrases import is_section, key_words
from pipeline.common.text import short_key, show, show_settings
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN


class Symbol(NamedTuple):
    title: str
    tex: str
    unit: str = ""


_DB = r"\,\mathrm{dB}"
_DEGREES = r"^\circ"

SYMBOLS = {
    "system.array": Symbol("Array", r"N_y{\times}N_z"),
    "system.subcarriers": Symbol("Subcarriers", "N_c"),
    "system.users": Symbol("Users", "K"),
    "system.rf_chains": Symbol("RF chains", r"N_\mathrm{RF}"),
    "system.pilots": Symbol("Pilot symbols", "Q"),
    "system.feedback_bits": Symbol("Feedback bits", "B"),
    "system.snr_db": Symbol("", r"\mathrm{SNR}", _DB),
    "system.phase_bits": Symbol("Phase-shifter bits", r"B_\mathrm{phase}"),
    "channel.paths": Symbol("Paths", "L_p"),
    "channel.clusters": Symbol("Clusters", "J_c"),
    "channel.rays": Symbol("Rays in a cluster", "J_p"),
    "channel.gain_spread_db": Symbol("Spread of the users' gains", r"\Delta", _DB),
    "impairments.array_phase_deg": Symbol("Phase error of an antenna", r"\sigma_\varphi", _DEGREES),
    "impairments.array_gain_db": Symbol("Gain error of an antenna", r"\sigma_g", _DB),
    "impairments.feedback_error": Symbol("Feedback bit error rate", "p_e"),
    "impairments.jitter_deg": Symbol("Jitter", r"\sigma_j", _DEGREES),
    "impairments.aging": Symbol("Aging", "f_D t"),
}
UNIT_NAMES = {_DB: "(dB)", _DEGREES: "(degrees)"}

_SELF_EXPLAINING = ("channel.model", "network.name", "system.duplex", "training.optimizer")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"†": r"$^\dagger$", "°": r"$^\circ$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


class Word(NamedTuple):
    """Text, or maths that both LaTeX and matplotlib read. Punctuation may follow."""

    content: str
    is_maths: bool = False
    punctuation: str = ""

    @property
    def width(self) -> int:
        """Roughly, in characters."""
        return (len(self.content) + 1) // 2 + 1 if self.is_maths else len(self.content)


class Label(str):
    """Plain text, as the terminal and CSV files have it, that also knows its notation."""

    words: tuple[Word, ...]

    def __new__(cls, plain: str, words: Iterable[Word]) -> Self:
        label = super().__new__(cls, plain)
        label.words = tuple(words)
        return label


def words_of(text: str) -> tuple[Word, ...]:
    """Return the words of a label, or of any other text."""
    return text.words if isinstance(text, Label) else tuple(map(Word, text.split()))


def for_latex(text: str) -> str:
    """Return LaTeX source."""
    return " ".join(
        (f"${word.content}$" if word.is_maths else "".join(_LATEX.get(mark, mark) for mark in word.content))
        + word.punctuation
        for word in words_of(text)
    )


def width_of(text: str) -> int:
    """Return roughly how many characters wide it is in a table."""
    return sum(word.width + 1 for word in words_of(text))


def settings_label(settings: Mapping[str, Any]) -> Label:
    """Return values by dotted key."""
    return Label(show_settings(settings), _settings(settings))


def phrased(*parts: str | Mapping[str, Any]) -> Label:
    """Return words, labels and settings one after the other."""
    labels = [part if isinstance(part, str) else settings_label(part) for part in parts if part]
    return Label(" ".join(labels), [word for label in labels for word in words_of(label)])


def result_label(result: Result, evaluated: Collection[str] = ()) -> Label:
    """Return the name of a result's model in notation. Its values of the `evaluated` keys follow "trained at"."""
    return series_label([result], (), evaluated)


def series_label(results: Sequence[Result], along: Collection[str], evaluated: Collection[str]) -> Label:
    """Return the name that results share apart from the keys that they run `along`, with the warnings of them all."""
    model = results[0].model
    warnings = dict.fromkeys(warning for result in results for warning in result.model.warnings)
    name = model.name.without(model.axes.keys() & set(along)).marked(*warnings)
    own = _settings({key: value for key, value in name.settings.items() if key not in evaluated})
    trained_at = _settings({key: value for key, value in name.settings.items() if key in evaluated})
    opening = [*words_of(name.method), *words_of(name.stage or "")]
    words = _joined([opening, own, [*words_of("trained at"), *trained_at] if trained_at else []])
    for stage, values in name.origin.items():
        words += [*words_of("from" if stage == PRETRAIN else f"from {stage}"), *_settings(values)]
    return Label(str(name), [*words, *words_of(name.ending)])


def key_label(key: str) -> Label:
    """Return a key's symbol and unit, or its name."""
    if symbol := SYMBOLS.get(key):
        return Label(short_key(key), [Word(symbol.tex, is_maths=True), *words_of(UNIT_NAMES.get(symbol.unit, ""))])
    return Label(short_key(key), words_of(key_words(key)))


def value_label(key: str, value: Any) -> Label:
    """Return a value alone, as on an axis that names its key."""
    return Label(show(value), _value(key, value))


def _joined(phrases: Iterable[list[Word]]) -> list[Word]:
    words: list[Word] = []
    for phrase in filter(None, phrases):
        if words:
            words[-1] = words[-1]._replace(punctuation=",")
        words += phrase
    return words


def _settings(settings: Mapping[str, Any]) -> list[Word]:
    return _joined(_setting(key, value) for key, value in settings.items())


def _setting(key: str, value: Any) -> list[Word]:
    name = list(words_of(key_words(key)))
    if is_section(value) and value:
        return _value(key, value)
    if key in _SELF_EXPLAINING:
        return _value(key, value)
    if isinstance(value, bool):
        return name if value else [Word("no"), *name]
    maths = _maths(key, value)
    if key not in SYMBOLS or maths is None:
        return name + _value(key, value)
    relation = r"\sim " if isinstance(value, Mapping) else "="
    return [Word(f"{SYMBOLS[key].tex}{relation}{maths}{SYMBOLS[key].unit}", is_maths=True)]


def _value(key: str, value: Any) -> list[Word]:
    if is_section(value):
        section = key.partition(".")[0]
        return _settings({f"{section}.{name}": item for name, item in value.items()}) or [Word("default")]
    if (maths := _maths(key, value)) is not None:
        return [Word(maths, is_maths=True)]
    if isinstance(value, list) and value:
        words = _value(key, value[0])
        for item in value[1:]:
            words += [Word("+"), *_value(key, item)]
        return words
    return list(words_of("none" if value is None else show(value)))


def _maths(key: str, value: Any) -> str | None:
    """Return a number, a list of numbers or a mix, or None for anything else."""
    if value is None:
        return r"\infty" if key == "system.phase_bits" else None
    if _is_number(value):
        return _number(value)
    if isinstance(value, list) and value and all(map(_is_number, value)):
        numbers = list(map(_number, value))
        return r"{\times}".join(numbers) if key == "system.array" else f"[{','.join(numbers)}]"
    if not isinstance(value, Mapping):
        return None
    if _is_number(value.get("min")) and _is_number(value.get("max")):
        ends = (_number(value["min"]), _number(value["max"]))
        whole = isinstance(value["min"], int)
        return rf"U\{{{ends[0]},\ldots,{ends[1]}\}}" if whole else f"U[{ends[0]},{ends[1]}]"
    if (values := _maths("", value.get("values"))) is None:
        return None
    weights = _maths("", value.get("weights"))
    odds = rf"_{{{weights[1:-1].replace(',', '{:}')}}}" if weights else ""
    return rf"\{{{values[1:-1]}\}}{odds}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(value: float) -> str:
    mantissa, _, exponent = show(value).partition("e")
    if exponent:
        return rf"{mantissa}{{\cdot}}10^{{{int(exponent)}}}"
    return f"{{{mantissa}}}" if value < 0 else mantissa
