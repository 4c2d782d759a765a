"""The textbook's ending, which `verify=False` asks for.

A solve succeeds when its projected gradient meets `gtol`. It restarts after a failed search, and
has stalled after a second in a row.
"""

import functools

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, first_match, pytree_class
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.conditions import lost_in_noise
from jaxwolfe.searches.status import RUNNING, Status, code
from jaxwolfe.termination import verdict as go
from jaxwolfe.termination.verdict import Ending, Iterates, Report, Verdict, meets_gtol

LAST_PLACES = 4.0
"""A search has also failed if its gain is unseen, and its step within this many last places of the
largest parameter. Otherwise a `gtol` that is out of reach can take the whole budget."""


@pytree_class
class Textbook(Ending):
    """The state is one flag: whether the last search failed."""

    def start(self, point: Point) -> Flag:
        return jnp.zeros((), bool)

    def review(
        self, state: Flag, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[Flag, Verdict]:
        is_unseen = report.accepted & lost_in_noise(report.search.origin, report.trial, self.noise)
        is_tiny = functools.partial(_is_all_rounding, pair, iterates.point)
        failed = choose(is_unseen, is_tiny, is_unseen, report.unbatched)
        failed |= report.running & ~report.arrived & (report.search.status != RUNNING)
        verdict = Verdict(
            status=first_match(
                (meets_gtol(iterates.point, self.gtol, self.box), code(Status.SUCCESS)),
                (failed & state, code(Status.STALLED)),
                otherwise=RUNNING,
            ),
            action=first_match(
                (failed, go.RESET),
                (report.arrived, go.NEXT_SEARCH),
                otherwise=go.CONTINUE,
            ),
            iterates=iterates,
            stage=jnp.asarray(go.SEARCH),
            step=report.search.step,
            after_restart=state,
        )
        return failed | (state & ~report.arrived), verdict


def _is_all_rounding(pair: SecantPair, point: Point) -> Flag:
    last_place = vectors.epsilon(point.params) * vectors.largest(point.params)
    return vectors.within(pair.s, LAST_PLACES * last_place)
