"""Tell a model's keys from the other variables of a workspace, and say what was in doubt."""

from collections.abc import Sequence
from typing import Any

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Workspace
from plants.files.forms import Form, is_blank, keys_of
from plants.files.role import DELAYS, Doubt, Role

# What MATLAB's get(sys) gives beside the model, in lower case. These are no sign of a workspace.
_PROPERTIES = (
    *("notes", "userdata", "samplinggrid", "scaled", "internaldelay", "offsets", "displayformat"),
    *("statename", "statepath", "stateunit", "inputunit", "outputunit"),
    *("inputgroup", "outputgroup"),
)
# A plant and its controller have these each for itself.
_NOT_SHARED = (*DELAYS, "input_names", "output_names", "initial_state")


class Sieve:
    """Collects in `kept` the variables of one model, whose form is known."""

    def __init__(self, role: Role, form: Form, beside_plant: bool) -> None:
        self._role, self._form, self._beside_plant = role, form, beside_plant
        self._foreign = set(keys_of(role.forms)) - set(form.keys)
        self._left_out: list[str] = []
        self.kept = Workspace()
        self.notes: list[str] = []

    def take_model(self, table: dict[str, Any], meant: bool, faint: bool) -> None:
        """`meant` says that the table was named for the model; `faint`, that its keys are not."""
        role, form, names = self._role, self._form, self._role.spellings(table)
        crowded = not meant and any(self._is_stranger(name, table, names) for name in table)
        doubts = {}
        if crowded:
            needed = listed([names[key] for key in form.needs])
            self._require_no_rival(table, names)
            if faint and (form.weak or not form.shared):
                raise InputError(
                    f"among its other variables, only {needed} could be a {role.name}, and such a "
                    f"name often means something else. {role.remedy}"
                )
            if faint or form.weak or (form.shared and role.name != "plant"):
                self.notes.append(f"the {role.name} is taken from {needed}")
            given = {key: table[n] for key, n in names.items() if not self._stands_out(n, names)}
            doubts = role.doubts(form, given)
        for name, value in table.items():
            key = role.canonical(name)
            if key and len(name) == 1 and names[key] != name:
                continue
            if key in self._foreign or (crowded and self._is_anothers(name, names)):
                self._leave_out(name, value)
            else:
                self._decide(name, value, doubts.get(key or "") if key not in form.needs else None)

    def take_beside(self, document: dict[str, Any], struct: str) -> None:
        """Only properties, such as the period, join a struct from outside."""
        role, inner = self._role, self._role.spellings(self.kept)
        beside = {name: value for name, value in document.items() if name != struct}
        names, of_forms = role.spellings(beside), keys_of(role.forms)
        crowded = any(
            role.canonical(name) in of_forms or self._is_stranger(name, beside, names)
            for name in beside
        )
        doubts = role.doubts(self._form, {}) if crowded else {}
        for name, value in beside.items():
            key = role.canonical(name)
            if isinstance(value, dict) or key in inner:
                continue
            if key in of_forms or (self._beside_plant and key in _NOT_SHARED):
                self._leave_out(name, value)
            else:
                self._decide(name, value, doubts.get(key or ""))

    def all_notes(self) -> tuple[str, ...]:
        if not self._left_out:
            return tuple(self.notes)
        name, verb = self._role.name, "is" if len(self._left_out) == 1 else "are"
        return (
            *self.notes,
            f"{listed(self._left_out)} in the workspace {verb} left out (to choose, save the "
            f"{name}'s variables alone or in a struct named {name})",
        )

    def _is_stranger(self, name: str, table: dict[str, Any], names: dict[str, str]) -> bool:
        key = self._role.canonical(name)
        if key is None:
            return not (isinstance(table[name], str) or name.lower() in _PROPERTIES)
        if key in self._foreign:
            return not is_blank(table[name])
        return (len(name) == 1 and names[key] != name) or self._stands_out(name, names)

    def _stands_out(self, name: str, names: dict[str, str]) -> bool:
        """Such as a d beside A, B and C."""
        letters = [names.get(key, "") for key in self._form.needs if len(key) == 1]
        return len(name) == 1 and name.islower() and "".join(letters).isupper()

    def _is_anothers(self, name: str, names: dict[str, str]) -> bool:
        key = self._role.canonical(name)
        if key in self._form.takes:
            # A PID has no letters to compare with, but an n is an order or a gear ratio.
            return self._stands_out(name, names) or name == "n"
        return self._beside_plant and key in _NOT_SHARED

    def _require_no_rival(self, table: dict[str, Any], names: dict[str, str]) -> None:
        for key, rival in self._role.rivals:
            for name in table:
                if key in self._form.needs and name.lower().replace("_", "") == rival:
                    raise InputError(
                        f"beside {name}, {names[key]} may be the {self._role.other}'s gain. "
                        + self._role.remedy
                    )

    def _decide(self, name: str, value: Any, doubt: Doubt | None) -> None:
        if doubt is None or (doubt.outcome in ("taken", "refused") and is_blank(value)):
            self.kept[name] = value
        elif doubt.outcome == "taken":
            self.kept[name] = value
            self.notes.append(f"{name} in the workspace is taken as {doubt.meaning}")
        elif doubt.outcome == "refused":
            raise InputError(
                f"{name} may be {doubt.meaning}, or one of the workspace's other variables, and "
                f"the loop depends on which. {self._role.remedy}"
            )
        elif doubt.outcome == "left out":
            self._left_out.append(name)

    def _leave_out(self, name: str, value: Any) -> None:
        # A set-point weight of zero is not the same as none.
        if not is_blank(value) or name in ("b", "c"):
            self._left_out.append(name)


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
