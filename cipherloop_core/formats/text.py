"""JSON and TOML as editors, Windows and MATLAB save them."""

import codecs
import json
import re
import tomllib
from typing import Any

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import MAX_NESTING

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRINGS_AND_COMMENTS = re.compile(r""""[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?|'[^'\n]*+'?|#[^\n]*+""")
_COMMA_ADVICE = (
    "Write decimals with a point, as in 0.5, and put a space after each separating comma."
)


def parse_text(data: bytes, suffix: str) -> Any:
    """Without a known extension, text that starts with a brace is JSON and any other is TOML."""
    text = plain_text(data)
    if not text.strip():
        raise InputError("it is empty. Give a file with the model's keys and values.")
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    bare = _STRINGS_AND_COMMENTS.sub("_", text)
    _check_nesting(bare)
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        lines = bare.split("\n")[int(line[1]) - 1 :][:1] if line else bare.split("\n")[-1:]
        if comma := re.search(r"(?<![\d.])\d+,\d+(?![\d.])", "".join(lines)):
            raise InputError(
                f"{comma[0]} looks like a decimal comma ({error}). {_COMMA_ADVICE}"
            ) from None
        kind = "JSON" if is_json else "TOML"
        raise InputError(f"it is not valid {kind}: {error}. Correct the file there.") from None
    _check_commas(bare)
    return document


def plain_text(data: bytes) -> str:
    """In whatever encoding it was saved, with plain line ends."""
    # No-break spaces come with text that was pasted from a page.
    return re.sub(r"\r\n?", "\n", _decode(data)).replace("\xa0", " ")


def _decode(data: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not marked and 0 in data[:2]:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # Keys and numbers are ASCII, so guessing the code page can only affect a name.
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError("it is not text in a known encoding. Save it as UTF-8.")


def _check_nesting(bare: str) -> None:
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            raise InputError(f"it nests deeper than the limit of {MAX_NESTING}. Give flat keys.")
    if re.search(rf"^[ \t\[]*+(?:[\w -]++\.){{{MAX_NESTING}}}", bare, re.MULTILINE):
        raise InputError(f"a key nests deeper than the limit of {MAX_NESTING}. Give flat keys.")


def _check_commas(bare: str) -> None:
    """``[1, -0,5]`` parses, as three numbers. Only its spacing shows that two were meant."""
    for row in re.finditer(r"\[[-+\d,\s]*+\]", bare):
        numbers = re.split(r",\s+", row[0][1:-1].strip())
        glued = [number for number in numbers if re.fullmatch(r"[-+]?\d+,\d+", number)]
        if glued and len(numbers) > 1 and all(number.count(",") < 2 for number in numbers):
            line = bare.count("\n", 0, row.start()) + 1
            raise InputError(
                f"{glued[0]} in line {line} looks like a decimal comma. {_COMMA_ADVICE}"
            )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise InputError(f"the key {key!r} appears twice. Keep one.")
        document[key] = value
    return document
