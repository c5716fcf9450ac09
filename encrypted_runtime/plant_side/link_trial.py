"""Find out at the start whether a real link can keep a loop's period."""

from cipherloop_core.sizes import MAX_DELAY_PERIODS
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.network.channel import seconds_text
from encrypted_runtime.plant_side.stepper import EncryptedStepper

_STAGES = 3


def require_pace(round_trip_s: float, period_s: float, waits: bool) -> None:
    """`waits` is for a set-up that needs the way back."""
    times = f"{seconds_text(round_trip_s)} on this link, and the period {seconds_text(period_s)}"
    if waits and round_trip_s > period_s:
        raise LinkError(
            "in re-encrypting mode each step waits for the way back, so the loop cannot step "
            f"faster than its round trip. That is {times}. Use recursive mode, or sample more "
            "slowly."
        )
    if round_trip_s > MAX_DELAY_PERIODS * period_s:
        raise LinkError(
            f"a round trip takes {times}, and at most {MAX_DELAY_PERIODS} steps can be under way. "
            "Use a faster link, or sample more slowly."
        )


def tried_link(stepper: EncryptedStepper, period_s: float | None) -> tuple[float, str | None]:
    """The time of a real step, and a warning if the link is narrow. It raises as `require_pace`."""
    empty_s, step_s = stepper.session.round_trip_s(), stepper.trial_s()
    if period_s:
        require_pace(step_s, period_s, stepper.waits)
    # The link out, the server and the link back can each work on a step of their own.
    if not period_s or step_s - empty_s <= _STAGES * period_s:
        return step_s, None
    return step_s, (
        f"a step's ciphertexts add {seconds_text(step_s - empty_s)} to the round trip, so the "
        f"link or the server cannot keep up with a period of {seconds_text(period_s)}, and the "
        "inputs will get ever later. Use a link with more bandwidth, or sample more slowly."
    )
