"""Find the model in a file: the struct that holds it, and the form that its keys make."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Unreadable, Workspace
from plants.files.forms import Form, whole_forms
from plants.files.role import DELAYS, Role
from plants.files.sifting import Sieve, listed

_SHORT_NAMES = {"z": "zeros", "p": "poles", "k": "gain"}


class _Claim(IntEnum):
    """How surely some keys are the model that is wanted."""

    NONE = 0
    # Letters in another case, such as a spring's k; or a lone J or D.
    FAINT = 1
    WEAK = 2
    SHARED = 3
    OWN = 4
    NAMED = 5


@dataclass(frozen=True)
class Found:
    """The model's keys in one table, and what was decided about variables that were in doubt.

    `place` is the struct, if any, and the keys that the form needs.
    """

    keys: dict[str, Any]
    notes: tuple[str, ...] = ()
    place: tuple[str, ...] = ()


def find_model(document: dict[str, Any], role: Role) -> Found:
    """The model's keys, with what lies beside its struct, such as the period."""
    document = _with_long_names(document, role)
    structs = {
        name: _with_long_names(value, role)
        for name, value in document.items()
        if isinstance(value, dict)
    }
    structs = {name: table for name, table in structs.items() if _claims(table, role)}
    struct = _choose_struct(document, structs, role)
    table = structs[struct] if struct else document
    if not (claims := _claims(table, role)):
        for name, value in document.items():
            if isinstance(value, Unreadable):
                raise InputError(f"{name} {value.reason}.")
        return Found(document)
    loose = isinstance(document, Workspace)
    form = _choose_among(claims, role) if loose else max(claims, key=claims.__getitem__)
    others = [_claims(other, role) for other in (document, *structs.values()) if other is not table]
    others.append({other: claim for other, claim in claims.items() if other != form})
    beside_plant = role.name != "plant" and any(
        other.shared and not other.weak for found in others for other in found
    )
    place = (struct, *form.needs)
    if not loose:
        beside = _beside(document, table, role, beside_plant) if struct else {}
        return Found(beside | table, (), place)
    sieve = Sieve(role, form, beside_plant)
    meant = struct.lower() in (role.name, *role.nicknames)
    sieve.take_model(table, meant, claims[form] == _Claim.FAINT)
    if struct:
        sieve.take_beside(document, struct)
    unused = [name for name in structs if name != struct and name.lower() != role.other]
    if unused and not meant:
        sieve.notes.append(f"the model in {listed(unused)} is left out")
    return Found(sieve.kept, sieve.all_notes(), place)


def _claims(table: dict[str, Any], role: Role) -> dict[Form, _Claim]:
    """Each form whose keys are all there. A struct is never a key."""
    names = role.spellings({k: v for k, v in table.items() if not isinstance(v, dict)})

    def claim(form: Form) -> _Claim:
        miscased = any(len(key) == 1 and names[key] != key for key in form.needs)
        if isinstance(table, Workspace) and (miscased or form.needs in (("J",), ("D",))):
            return _Claim.FAINT
        return _Claim.WEAK if form.weak else _Claim.SHARED if form.shared else _Claim.OWN

    return {form: claim(form) for form in whole_forms(names, role.forms)}


def _choose_struct(document: dict[str, Any], structs: dict[str, Any], role: Role) -> str:
    """The name of the struct that holds the model; empty if its keys lie loose in the file."""

    def strongest(table: dict[str, Any]) -> _Claim:
        return max(_claims(table, role).values(), default=_Claim.NONE)

    by_name = {role.name: _Claim.NAMED} | dict.fromkeys(role.nicknames, _Claim.OWN)
    claims = {
        name: by_name.get(name.lower()) or strongest(table)
        for name, table in structs.items()
        if name.lower() != role.other
    }
    best, loose = max(claims.values(), default=_Claim.NONE), strongest(document)
    chosen = [name for name, claim in claims.items() if claim == best]
    if role.name != "plant" and best == _Claim.SHARED and loose in (_Claim.WEAK, _Claim.SHARED):
        # The struct may as well be the plant, and the loose variables the controller.
        chosen += ["the loose variables"] * isinstance(document, Workspace)
    elif best <= loose:
        return ""
    if len(chosen) > 1:
        raise InputError(
            f"{' and '.join(chosen)} each hold a model. Name the one to use {role.name}."
        )
    return chosen[0] if best > loose else ""


def _choose_among(claims: dict[Form, _Claim], role: Role) -> Form:
    """One of the forms that lie in the same workspace."""
    best = max(claims.values())
    tied = [form for form, claim in claims.items() if claim == best]
    weak = [form for form, claim in claims.items() if claim == _Claim.WEAK]
    if best == _Claim.SHARED and weak:
        # Beside A, B and C, a K is their state feedback. Beside num and den it may be their gain.
        feedback = [form.name for form in weak] == ["static"]
        tied = weak if feedback and "matrices" in (f.name for f in tied) else tied + weak
    elif best == _Claim.FAINT:
        tied = tied[:1]
    if len({form.name for form in tied}) > 1:
        choices = "; or ".join(", ".join(form.needs) for form in tied)
        raise InputError(f"it holds several forms of {role.name}: {choices}. {role.remedy}")
    return tied[0]


def _beside(
    document: dict[str, Any], inner: dict[str, Any], role: Role, beside_plant: bool
) -> dict[str, Any]:
    """What a text file gives beside the model's table."""
    # A b or c that lies beside a PID is not its set-point weight, and dead time that lies beside
    # both a plant and its controller is the plant's.
    taken = {*role.spellings(inner), "B", "C", *DELAYS * beside_plant}
    return {
        name: value
        for name, value in document.items()
        if not (isinstance(value, dict) or role.canonical(name) in taken)
    }


def _with_long_names(document: dict[str, Any], role: Role) -> dict[str, Any]:
    """MATLAB's z, p and k, if all three are there. Alone, P and K are a controller's matrices.

    Beside another model in a workspace, they are as likely a damping, poles to place and a gain.
    """
    loose = isinstance(document, Workspace)
    kind = Workspace if loose else dict
    spellings = ("zpk", "ZPK", [name for name in document if name.lower() in _SHORT_NAMES])
    short = next(names for names in spellings if all(name in document for name in names))
    if {name.lower() for name in short} != _SHORT_NAMES.keys() or (
        loose and max(_claims(document, role).values(), default=0) >= _Claim.SHARED
    ):
        return kind(document)
    long = {name: _SHORT_NAMES[name.lower()] for name in short}
    renamed = kind({long.get(name, name): value for name, value in document.items()})
    if loose and set(short) == set("zpK") and None in map(role.canonical, renamed):
        # Among other variables this K may as well be state feedback, so both forms are there.
        renamed["K"] = document["K"]
    for key in ("zeros", "poles"):
        # jsonencode writes a cell with two real roots as [[a, b]], which is no complex root.
        match renamed[key]:
            case [[float() | int() as first, float() | int() as second]] if second:
                renamed[key] = [first, second]
    return renamed
