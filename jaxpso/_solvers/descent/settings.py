"""The local solver's switchable parts. Numbers that are never varied stand beside their use."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class SqpSettings:
    """The settings of a descent. All are tuned; `experiments/ablation.py` shows what each is worth.

    Attributes:
        gives_up: whether to end a descent that cannot catch up with the run's best point.
        null_steps_per_variable: how many a descent may take, to get past kinks.
        probes_ahead: whether a trial's finite differences are evaluated together with it, in case
            it is accepted. That costs evaluations, and saves waiting if there are spare workers.
        starts_near_a_minimum: if so, a gentle slope is no sign of a low curvature. The first
            Hessian is then a multiple of the identity, sized by the first step (Nocedal and Wright,
            6.20), and is not scaled again.
    """

    gives_up: bool = True
    null_steps_per_variable: float = 0.5
    probes_ahead: bool = False
    starts_near_a_minimum: bool = False
