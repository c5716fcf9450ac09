"""Which signal each input of a controller takes, going by its label."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants import Plant
from plants.realization.model import Model, shape_of
from synthesis.controllers.labels import Kind, comes_from_outside, in_order, kind_of


@dataclass(frozen=True, eq=False)
class Wiring:
    """The system's inputs are ``y @ measurements + r @ references + u @ applied inputs``.

    `rows` gives, for each of the plant's inputs, the system's output that drives it.
    """

    y: Array
    r: Array
    notes: tuple[str, ...]
    u: Array | None = None
    rows: Array | None = None


def wiring_of(
    model: Model,
    labels: Sequence[str] = (),
    outputs: Sequence[str] = (),
    plant: Plant | None = None,
) -> Wiring:
    """Inputs are errors, ``r - y``, unless the labels name measurements and other signals too.

    A label is a stem such as y, r, e or u, with or without a number; one of the plant's names; or
    one of `outputs`, the labels of the system's own outputs.
    """
    height, count = shape_of(model)
    names, driven = (plant.output_names, plant.input_names) if plant else ((), ())
    rows = in_order(outputs, driven) if outputs else np.arange(height)
    own = [outputs[row] for row in rows.tolist()] if outputs else []
    kinds = [kind_of(label, names, (*own, *driven)) for label in labels]
    measures = "y" in kinds or "e" in kinds
    if not measures and len(set(kinds)) > 1:
        # Among an aircraft's measurements u and r are speeds, so a stem alone proves nothing.
        fed_back = any(label and label in (*own, *driven) for label in labels)
        if fed_back or (plant and count != plant.outputs):
            raise _unclear(labels)
    if not measures or len(set(kinds)) < 2:
        errors = np.eye(count)[:, in_order(labels, names) if measures else np.arange(count)]
        return Wiring(-errors, errors, ("acts on the error r - y",), rows=rows)

    def columns(*wanted: Kind) -> Array:
        at = [i for i, kind in enumerate(kinds) if kind in wanted]
        return np.eye(count)[:, at].take(in_order([labels[i] for i in at], names), axis=1)

    y, r, e = columns("y"), columns("r", ""), columns("e")
    sizes = {part.shape[1] for part in (y, r, e) if part.size}
    measured = (y if y.size else e).shape[1]
    if (e.size and (len(sizes) > 1 or "" in kinds)) or (plant and measured != plant.outputs):
        raise _unclear(labels)
    if e.size:
        y, r = (y if y.size else 0) - e, (r if r.size else 0) + e
    u = _applied(labels, kinds, own, driven, height) if "u" in kinds else None
    if u is None or u.sum() < height:
        _require_no_hidden_feedback(model, labels, kinds, names)
    notes = [f"inputs {', '.join(labels)} taken by their labels, with their own signs"]
    for kind, meaning in (("u", "the applied input"), ("", "a reference")):
        if these := [label for label, its in zip(labels, kinds, strict=True) if its == kind]:
            notes.append(f"{', '.join(these)} taken as {meaning}")
    return Wiring(y, r, tuple(notes), u, rows)


def _applied(
    labels: Sequence[str],
    kinds: Sequence[Kind],
    own: Sequence[str],
    driven: Sequence[str],
    height: int,
) -> Array:
    """A row for each label and a column for each of the plant's inputs, with ones where they meet.

    `own` and `driven` are two sets of names for those inputs. Only a name can place a part of them.
    """
    at = [i for i, kind in enumerate(kinds) if kind == "u"]
    these, u = [labels[i] for i in at], np.zeros((len(labels), height))
    for names in (own, driven):
        if len(names) == height and all(names.count(label) == 1 for label in these):
            u[at, [names.index(label) for label in these]] = 1
            return u
    if len(at) != height:
        raise _unclear(labels)
    by_own = all(any(name and name in label for name in own) for label in these)
    u[np.array(at)[in_order(these, own if by_own else driven)], np.arange(height)] = 1
    return u


def _require_no_hidden_feedback(
    model: Model, labels: Sequence[str], kinds: Sequence[Kind], names: Sequence[str]
) -> None:
    """An observer's input enters only through its states. As a reference it makes another loop."""
    for j, (label, kind) in enumerate(zip(labels, kinds, strict=True)):
        if kind or comes_from_outside(label, names):
            continue
        if isinstance(model, tuple):
            direct = bool(model[3][:, j].any())
        else:
            direct = any(row[j].gain and len(row[j].zeros) >= len(row[j].poles) for row in model)
        if not direct:
            raise InputError(
                f"the controller's input {label!r} may be a reference or the applied input, and "
                "the loop depends on which. Label it r, or u; with several, r[0], r[1].."
            )


def _unclear(labels: Sequence[str]) -> InputError:
    return InputError(
        f"the controller's inputs are labelled {', '.join(labels)}, which does not tell what each "
        "takes. Label one y[0], y[1].. for each output, and the references r[0], r[1].. If it "
        "reads the applied input, label one u[0], u[1].. for each of the plant's inputs."
    )
