"""What a search is. It knows no other, and is known only by its `Policy` and its `Summary`.

An *epoch* takes the searches that have a share of it through their rounds, each one `ask` and one
`tell`. A review follows. It reads each `summary`, ends the runs that are not worth going on with,
and calls `conclude`. It then stops, or shares out the next epoch and calls `restart`.

A table of points has a column for each run.
"""

import math
from typing import Any, NamedTuple

from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Features, Known, Minima, Task
from esta_jax.solvers.auto.evidence import Evidence
from esta_jax.solvers.auto.feasibility import Feasibility, Repairs
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.starts import Starts
from esta_jax.solvers.auto.stopping import Patience

# The rounds in a block. A sweep and a probe take exactly one.
BLOCK = 12
# A search's part of a cheap round holds about this many numbers. Fewer would take no less time.
ROUND_NUMBERS = 256
# A sweep takes this many axes at a time, and a descent this many differences.
MOST_AXES = 128
# Up to this many coordinates, an exact gradient is cheap and a basin may be hit by chance.
FEW_AXES = 16
# Dense matrices of derivatives, for fits and for constraints, serve up to this many coordinates.
MOST_DENSE = 100
# A run is given up once it lies this many times its recent progress above its rival.
HOPELESS = 1e3

Flag = Array | bool


class Stage(NamedTuple):
    """A kind of round, and the most of them in an epoch. Its searches share one batch."""

    name: str
    rounds: float
    gradient: bool = False


SAMPLING = Stage("sampling", BLOCK)


class Policy(NamedTuple):
    """What a search is due. A *try* is its own unit of effort: by default, one epoch.

    Attributes:
        share: Of the evaluations, beside those of the others, at a smooth best point.
        rough_share: That at any other.
        least_share: Of the epochs, whoever is ahead.
        points: Those of a usual round. They count where points are costly.
        head_start: The epochs that the others have before its first.
        outdoes: Whether its wins show a problem that suits it far better than any other search.
        least_promise: What is left of its share and its patience where it is outdone.
        needs_smoothness: Whether only that much of its patience is left on a kink.
        probation: The tries after which its share shrinks while others find the lower basins.
        share_behind_finisher: What is left of its share while a search that `finishes` leads.
        must_earn: Whether it has only one try after each gain until it has won.
        starts: The fresh starts that each `restart` gets.
        spares: Its last so many rows only fill the batch. It is told of all that do.
        opens: Whether it has the first epoch.
        interrupts: Whether it has the next epoch to itself whenever it `has_points`.
        finishes: Whether it descends from the best point when the local test asks for that.
        polishes: Whether a run of it that converges shows a minimum, even on a kink.
        finds_plateaus: Whether it measures `Summary.inert`. The probe then keeps to its epochs.
        repairs: Whether it takes a point to its constraints, and has `repairs` to show.
    """

    stage: Stage = SAMPLING
    share: float = 1
    rough_share: float = 1
    least_share: float = 0
    points: float = 1
    head_start: float = 0
    outdoes: bool = False
    least_promise: float = 1
    needs_smoothness: bool = False
    probation: float = math.inf
    share_behind_finisher: float = 1
    must_earn: bool = False
    starts: int = 0
    spares: int = 0
    opens: bool = False
    interrupts: bool = False
    finishes: bool = False
    polishes: bool = False
    finds_plateaus: bool = False
    repairs: bool = False


class Context(NamedTuple):
    """What every search may read. `best` is as the last review left it.

    Attributes:
        feasibility: `None` without constraints.
        turn: The rounds of this stage so far.
        epochs: Those that have been shared out.
        patience: That of `Auto`, or infinite if it never stops.
    """

    task: Task
    best: Incumbent
    evidence: Evidence
    feasibility: Feasibility | None
    turn: Array
    epochs: Array
    tol: float
    patience: float

    @property
    def box(self) -> Box:
        return self.task.box


class Answers(NamedTuple):
    """A search's own rows of a batch.

    Attributes:
        values: What to minimize: under constraints a merit. A row that was not wanted has `inf`.
        memo: From its `Ask`.
    """

    points: Array
    values: Array
    evaluation: Evaluation
    memo: Any


class Runs(NamedTuple):
    """Where a search's runs stand. A single value serves for all of them.

    Attributes:
        f: The lowest value.
        has_ended: By the search's own tests.
        spread: Of its recent values. A run far more than this above the best value is ended.
        is_under_way: False for a place that holds no run.
        is_independent: Whether it knew nothing of the best point, so that reaching it is a hit.
        is_fresh: Whether it descends from a usual fresh start, and so samples the basins.
        is_young: Whether such a descent has had only its first epoch.
        is_from_best: Whether it began at the best point, for the local test.
        may_lead: Whether it is about to hold the best value, whatever `f` is now.
        ends_at_tie: Whether it is ended once it is as low as a minimum that has been hit.
        ends_near_minimum: Whether it is ended once it is near a smooth best minimum.
        takes_leads: Whether its place is that of the runs from a lead under constraints.
        is_crawling: Whether it has slowed down though its steps are still long.
        slope: The most that f changes over one unit of scale there, to first order.
    """

    x: Array
    f: Array
    has_ended: Flag = False
    spread: Array | float = math.inf
    is_under_way: Flag = True
    is_independent: Flag = False
    is_fresh: Flag = False
    is_young: Flag = False
    is_from_best: Flag = False
    may_lead: Flag = False
    ends_at_tie: Flag = False
    ends_near_minimum: Flag = True
    takes_leads: Any = False
    is_crawling: Flag = False
    slope: Array | float = 0.0


class Summary(NamedTuple):
    """What a search reports of an epoch.

    Attributes:
        tries: What the epoch counts as, if the search took part.
        scale: Each coordinate's unit of length in its lowest run, or 0 if it has none of its own.
        inert: The coordinates that had no effect at the best point.
        has_effect: Those that have had one anywhere.
    """

    runs: Runs
    tries: Array | float = 1.0
    scale: Array | None = None
    inert: Array | None = None
    has_effect: Array | None = None


class Outcome(NamedTuple):
    """What the review has made of a search's `runs`.

    Attributes:
        ended: Those that are over.
        confirm: Those of them that have independently reached the best point.
        gains: Whether the best value has fallen by more than the tolerance, through any search.
        everyone: The runs of all searches. Those that are over are no longer under way.
    """

    runs: Runs
    ended: Array
    confirm: Array
    gains: Array
    everyone: Runs


class Needs(NamedTuple):
    """A search's own reasons to go on, beside the stopping rule's.

    Attributes:
        new_runs: Whether it wants to begin more.
        epoch: Whether it has work under way that must not be dropped.
        waits: Whether it has made way for the search that `opens`, one step at a time.
    """

    new_runs: Flag = False
    epoch: Flag = False
    waits: Flag = False


class Plan(NamedTuple):
    """A search's orders for the next epoch.

    Attributes:
        ended: Its runs that are over.
        begins: Whether more tries are wanted of it, and not only the end of those under way.
        must_finish: Whether to descend from the best point now.
        must_polish: Whether the local test wants a run that converges to the best point.
        polishes_now: Whether nothing else is left to wait for.
        follows_lead: Whether to start from the lead of `Context.feasibility` now.
    """

    takes_part: Array
    ended: Array
    begins: Array
    starts: Starts | None
    must_finish: Flag
    must_polish: Flag
    polishes_now: Flag
    follows_lead: Flag


class Search:
    """One method, built for one problem. Its state is any pytree.

    It is made by `cls(task, width)`, which reads only the shapes and static fields of `task`, and
    raises `ValueError` for a problem that it cannot serve. The first five methods are required.
    """

    policy = Policy()

    def __init__(self, task: Task, width: int) -> None:
        """`width` points cost the time of one."""

    def init(self, context: Context) -> Any:
        """The first state. `context.best` is the starting point."""
        raise NotImplementedError

    def ask(self, key: Array, state: Any, context: Context) -> Ask:
        raise NotImplementedError

    def tell(self, state: Any, answers: Answers, context: Context) -> Any:
        """A leaf that is returned as the very same object costs nothing."""
        raise NotImplementedError

    def summary(self, state: Any, context: Context) -> Summary:
        raise NotImplementedError

    def restart(self, key: Array, state: Any, plan: Plan, context: Context) -> Any:
        raise NotImplementedError

    @staticmethod
    def is_usual(task: Task, width: int) -> bool:
        """Whether it takes part unless the user chooses."""
        return True

    @staticmethod
    def is_thorough(task: Task) -> bool:
        """Whether it also takes part in a run that is to spend its whole budget."""
        return False

    def patience(self, context: Context) -> Patience:
        return Patience()

    def has_points(self, state: Any) -> Flag:
        """A stage ends early once none of its searches has any."""
        return True

    def conclude(self, state: Any, outcome: Outcome, context: Context) -> tuple[Any, Needs]:
        """The state with the runs that have ended entered in it."""
        return state, Needs()

    def informed(self, state: Any, known: Known, is_warm_start: bool, context: Context) -> Any:
        """A first state, with what the user knew or a first survey has shown."""
        return state

    def repairs(self, state: Any, context: Context) -> Repairs:
        """Under constraints, for a search whose policy `repairs`."""
        raise NotImplementedError

    def minima(self, state: Any, best: Incumbent) -> Minima | None:
        """For the search that lists them."""
        return None


def is_fit(features: Features) -> bool:
    """Whether the descents take a Gauss-Newton matrix."""
    is_plain = not (features.has_integers or features.has_constraints)
    return features.has_residuals and is_plain and features.size <= MOST_DENSE


def is_costly_fit(features: Features) -> bool:
    """It has too few descents to learn whether decades matter, so it goes by the box."""
    return is_fit(features) and features.is_costly


def is_large(task: Task) -> bool:
    """Whether a gradient tells as much as hundreds of values, so that samplers rarely pay."""
    return task.has_gradient and task.box.size > MOST_AXES


def shares(
    task: Task, exact: tuple[float, float], by_values: tuple[float, float], on_lattice: float
) -> dict[str, Any]:
    """A policy's `share` and `rough_share`: with gradients, without them, or among integers."""
    smooth, rough = exact if task.has_gradient else by_values
    if task.box.integer is not None:
        smooth = rough = on_lattice
    return {"share": smooth, "rough_share": rough}
