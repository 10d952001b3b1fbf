"""From the user's keywords to the parts that exchange."""

from torch import Tensor

from torchdec.consensus import Plan
from torchdec.core import Workspace
from torchdec.exchange import EdgeReducer, ExactMean, MaskedMean, MeanReducer, Reducer, Wire
from torchdec.network import check_contributors
from torchdec.training.asynchronous import OwnPace
from torchdec.training.edits import Edits
from torchdec.training.mixing import Mixing
from torchdec.training.options import Options
from torchdec.training.outer import Outer, OwnOuterStep, SharedOuterStep
from torchdec.training.outer_optimizer import OptimizerStep, OuterOptimizer
from torchdec.training.shared_momentum import MomentumStep
from torchdec.training.sync import Rule, Sync
from torchdec.training.tracking import Tracking, tracking_period


def open_reducer(options: Options, plan: Plan, channel: str, wire: Wire, like: Tensor) -> Reducer:
    (fragments, coding), comm = options.messages(channel), wire.comm
    # One node takes the same outer steps as many, but has no use for traffic=.
    federated = options.chooses_graph and options.traffic is None
    reducer: Reducer
    if options.asynchronous and comm.size > 1:
        reducer = EdgeReducer(wire, like.shape[1])
    elif options.masked:
        if comm.size > 1:
            check_contributors(list(range(comm.size)))
        reducer = MaskedMean(wire, like.shape[1])
    elif options.exact_mean and (comm.size > 1 or federated):
        reducer = MeanReducer(wire, like.shape[1], fragments)
    else:
        reducer = plan.open(comm, like, fragments, wire)
    reducer.wire.coding = coding
    return reducer


def make_syncs(
    options: Options, plan: Plan, space: Workspace, momentum: MomentumStep | None, edits: Edits
) -> list[Sync]:
    """One for the parameters, unless it would do nothing, and one for tracking."""
    reducer, period, delay = space.reducer, options.local_steps, options.lateness
    outer = options.outer if isinstance(options.outer, Outer) else Outer(1.0, 0.0)
    if isinstance(reducer, ExactMean):
        shared: Rule = momentum or SharedOuterStep(space, outer, delay == 0, edits)
        if isinstance(options.outer, OuterOptimizer):
            shared = OptimizerStep(space, options.outer, delay == 0, edits)
        sync = Sync(reducer, shared, period, delay)
    elif options.mixing_has_momentum and reducer.idle:
        return []
    else:
        rule: Mixing | OwnOuterStep = OwnOuterStep(space, plan, outer, edits)
        if options.mixing_has_momentum:
            rule = Mixing(space, plan, options.overlaps, period)
        sync = Sync(reducer, rule, period, delay, None if options.single_round else rule.run_hook)
    if reducer.idle:
        return [sync]
    if options.asynchronous:
        space.comm.pacing = OwnPace(space)
    if options.tracking:
        steps = tracking_period(period, compressed=options.compressor is not None)
        return [sync, Sync(space.reducers["h"], Tracking(space, steps), steps, delay=0)]
    return [sync]
