"""The two ways to start a live controller: plan it now, or load a provisioned folder."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cipherloop_core.atomic import PathLike
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.errors import LinkError, SilenceError
from encrypted_runtime.link.link import Link
from encrypted_runtime.link.session import FIRST_CONTACT_S, closed_on_failure
from encrypted_runtime.options import Stepping, Tracing
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.live import Driven, LiveController
from encrypted_runtime.plant_side.preparing import RangedLoop
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.real_link import RealLink
from encrypted_runtime.plant_side.schemes import provisioned_roles
from encrypted_runtime.plant_side.stepper import EncryptedStepper, session_over, under_fresh_keys
from encrypted_runtime.plant_side.terminals import Terminals


def planned(options: Stepping, warn: Callable[[str], None]) -> LiveController:
    loop = RangedLoop.of(options, limited=True)
    terminals = Terminals(loop.rest, loop.limits, options.loops)
    goal = Goal.from_groups(options, served=bool(options.remote))
    plan, link = partial(loop.plan, goal, options.loops), None
    program, channel = plan(held=loop.limits is not None)
    if options.remote:
        if loop.network and loop.network.deadline_s and not options.deadline_s:
            paced = {key: getattr(loop.network, key) for key in ("deadline_s", "on_missing")}
            options = replace(options, **paced)
        link, channel = RealLink(options, terminals, loop.leeway(), warn), None

    def driven(stepper: EncryptedStepper) -> Driven:
        with closed_on_failure(stepper.session):
            return link.driving(stepper) if link else stepper

    def with_cuts(old: Driven) -> tuple[Program, Driven]:
        assert isinstance(old, EncryptedStepper)
        roomy = plan(held=True, lags=program.layout.taps - 1)[0]
        old.get_ready()
        at = program.ports.outputs + len(program.ports.references)
        past = old.past.with_channels(at, roomy.layout.channels - program.layout.channels)
        return roomy, driven(under_fresh_keys(roomy, loop.rest, options.remote, past))

    with one_thread():
        first = under_fresh_keys(program, loop.rest, options.remote, paced=bool(options.deadline_s))
    # Planning anew would take longer than any deadline.
    later = None if loop.limits or options.deadline_s else with_cuts
    return LiveController(program, terminals, driven(first), link, channel, later)


def provisioned(
    folder: PathLike,
    open_link: Callable[[], Link],
    options: Tracing,
    warn: Callable[[str], None],
    wait: bool,
    carry_on: bool = False,
) -> LiveController:
    """Unless it is to `wait`, a server that is away at the start is left for the steps. If it is to
    `carry_on`, not even a refusal is raised. Either is then the controller's `trouble`.
    """
    program, terminals, _, leeway = side = load_plant_side(folder)
    new_roles = provisioned_roles(side)
    trouble: LinkError | None = None
    real = RealLink(options, terminals, leeway, warn)
    with closed_on_failure(session_over(open_link(), paced=bool(real.pace))) as session:
        stepper = EncryptedStepper(program, terminals.rest, session, new_roles)
        driven: Driven = stepper
        try:
            try:
                session.await_ready(FIRST_CONTACT_S)
            except SilenceError as error:
                if wait:
                    raise
                trouble = error
            driven = real.driving(stepper)
        except LinkError as error:
            if not carry_on:
                raise
            trouble = error
    controller = LiveController(program, terminals, driven, real)
    # A rig's `reset` is answered at once, whether or not its server is there.
    controller.trouble, controller.waits_for_reset = trouble, False
    return controller
