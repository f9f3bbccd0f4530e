"""Checked steps: from a clean pose towards a goal, through clean poses only.

Each step is projected under the contacts known so far and then put to the exact test. A step that fails is not taken;
the triangles that crossed become contacts, and it is projected again. So only the few contacts that matter are ever
measured, and whenever the budget runs out the pose is clean.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.contacts import add_nearest, closest
from cloaf.collision.search import Anchor, Hits, Mesh, Shell, articulate, make_exact, repose, search
from cloaf.native import helper, int64, tight
from cloaf.solver.projection import SUMS, Contacts, Goal, Terms, advance, contact_terms, fastest_point, field_terms
from cloaf.solver.qp import Programme, backward, cholesky, forward, inner, programme_for, solve

SWING_M = 0.1
"""A turn of one radian counts as a move this long, which bounds twists that move no sample point far."""
LEVER_M = 0.02
"""A contact that the free joints open more slowly than this per radian is not opened, and may close a little."""
PATIENCE = 40


class Tolerances(NamedTuple):
    margin: float  # metres left between surfaces that press on each other
    tolerance: float  # stop once a step is shorter than this many metres
    budget: int  # most runs of the exact test
    stride: float = 0.02  # no point moves further in one step, so that no limb can tunnel through another


MARGIN_M = 3e-4
"""The gap left between limbs that press on each other."""
COARSE = Tolerances(MARGIN_M, 4e-4, 150)
"""Ends within a fraction of a millimetre of where the flow would come to rest."""


class Room(NamedTuple):
    """What a descent with n free axes works in."""

    terms: Terms
    contacts: Contacts
    programme: Programme
    vectors: NDArray  # (2, n) this step's angular velocities, and the last one's
    corners: NDArray  # (8, 3)


def room_for(size: int, joints: int, samples: int, count: int) -> Room:
    terms = Terms(np.zeros(size), np.zeros((size, size)), np.zeros((samples, 3)), np.zeros((SUMS * joints, 3)))
    contacts = Contacts(np.zeros((count, 5), np.int64), np.zeros(count), np.zeros(count), np.zeros((count, size)))
    return Room(terms, contacts, programme_for(size, count), np.zeros((2, size)), np.zeros((8, 3)))


@helper
def _project(
    parents: NDArray, slides: NDArray, frames: NDArray, goal: Goal, room: Room, count: int, margin: float, trust: float
) -> tuple[float, float]:
    """Find angular velocities and contact forces; give their stride, and how far the field was slowed for `trust`."""
    terms, contacts, programme, velocity = room.terms, room.contacts, room.programme, room.vectors[0]
    size, bounds, speed, stride = len(velocity), programme.bounds, 1.0, 0.0
    for k in range(count):
        weak = inner(contacts.rates[k], contacts.rates[k], size) < LEVER_M**2
        bounds[k] = (margin / 4 if weak else margin) - contacts.gaps[k]
        bounds[k] = 0.0 if weak and bounds[k] > 0 else bounds[k]
        for i in range(size):
            programme.rows[k, i] = contacts.rates[k, i]
        forward(terms.metric, programme.rows[k], size)
    for attempt in range(6):  # slow the field rather than the step, so that contacts still regain their margin
        met = solve(programme, terms.pull, speed, size, count, velocity)
        backward(terms.metric, velocity, size)
        stride = fastest_point(parents, slides, frames, goal, terms, velocity)
        for i in range(size):
            stride = stride if stride >= SWING_M * abs(velocity[i]) else SWING_M * abs(velocity[i])
        if (met and stride <= trust) or attempt == 5:
            break
        for k in range(count if not met or attempt >= 2 else 0):
            bounds[k] *= 1.0 if bounds[k] < 0 else 0.25 * met
        speed *= 0.9 * trust / stride if met else 1.0
    for k in range(count):
        programme.forces[k] /= speed
    return stride, speed * trust / stride if stride > trust else speed


@helper
def _prune(contacts: Contacts, forces: NDArray, count: int, reach: float) -> int:
    """Keep the contacts that are pressed or within reach."""
    kept = 0
    for k in range(count):
        if forces[k] > 0 or contacts.gaps[k] < reach:
            for i in range(5):
                contacts.which[kept, i] = contacts.which[k, i]
            for i in range(contacts.rates.shape[1]):
                contacts.rates[kept, i] = contacts.rates[k, i]
            contacts.ranks[kept], contacts.gaps[kept], forces[kept] = contacts.ranks[k], contacts.gaps[k], forces[k]
            kept += 1
    return kept


@helper
def _as_contacts(shell: Shell, base: NDArray, mesh: Mesh, hits: Hits, count: int) -> None:
    """Replace pairs of faces that would cross by their closest contacts in a clean pose."""
    faces = shell.clusters.faces
    for k in range(count):
        for i in range(6):
            make_exact(shell.rig, base, mesh, int64(faces[hits.found[k, i // 3], i % 3]))
        contact, hits.ranks[k] = closest(mesh.vertices, faces, hits.found[k, 0], hits.found[k, 1])
        for i in range(5):
            hits.found[k, i] = contact[i]


@tight
def descend(
    shell: Shell,
    anchor: Anchor,
    goal: Goal,
    tolerances: Tolerances,
    factor: NDArray,
    meshes: tuple[Mesh, Mesh],
    hits: Hits,
    room: Room,
    count: int,
    path: NDArray,
) -> tuple[int, int, bool]:
    """Flow from the clean pose `path[0]`, with `count` contacts in the room as a hint of what will touch.

    Gives the number of steps that follow in `path` (budget + 1, J, 3, 3), the number of contacts, and whether it came
    to rest. If `factor` (n, n) is not empty, it is the Hessian's, and the start is nearly at rest.
    """
    rig, (mesh, ahead), (terms, contacts, programme, vectors, corners) = shell.rig, meshes, room
    least, tolerance, budget, ceiling = tolerances
    size, forces, gap = len(terms.pull), programme.forces, shell.spacing.gap
    steps, found, refusals, measured = int64(0), int64(0), 0, int64(0)
    trust, stride, margin, slowed = ceiling, 0.0 if count or len(factor) else ceiling, least, 1.0
    for tests in range(budget + 1):
        local = path[steps]
        if not refusals:
            articulate(rig, anchor, local, mesh)
            for i in range(size * size):
                terms.metric[i // size, i % size] = 0.0
            field_terms(rig.parents, rig.slides, mesh.frames, local, goal, terms)
            cholesky(terms.metric, int64(len(factor)), size)
            for i in range(factor.size):
                terms.metric[i // size, i % size] = factor[i // size, i % size]
            forward(terms.metric, terms.pull, size)
        known = count
        for adding in range(1 if refusals else 0, 2):
            if adding:
                reach = np.inf if refusals else margin - (tolerance if tolerance < margin / 4 else margin / 4)
                known = measured = count
                count = add_nearest(contacts.which, contacts.ranks, count, hits.found, hits.ranks[:found], reach + gap)
            for k in range(measured * adding, count):
                contact_terms(
                    shell, anchor.corrected, local, mesh.frames, mesh.bends, goal.columns, contacts, k, corners
                )
                forces[k] *= 1 - adding
            if tests and not adding:
                count = _prune(contacts, forces, count, 1.2 * margin)

        if refusals:
            trust = stride / 2 if refusals > 2 or count == known else trust
            if trust < tolerance / 4:
                break
        elif tests:
            settled = margin == least and (count == known or slowed < 1)
            if stride < tolerance and (settled or (slowed == 1 and not count)):
                return steps, count, slowed == 1
            lengths = inner(vectors[0], vectors[0], size) * inner(vectors[1], vectors[1], size)
            turned_back = steps > 1 and inner(vectors[0], vectors[1], size) < -0.5 * np.sqrt(lengths)
            # Going back and forth, or on and on, lowers a ceiling on the stride for good, which ends any cycle.
            ceiling *= 0.75 if turned_back else 0.95 if steps > PATIENCE else 1.0
            trust = ceiling if ceiling < 2 * trust else 2 * trust
            if turned_back and settled:
                trust = (stride if stride > tolerance else tolerance) / 2
            for i in range(size):
                vectors[1, i] = vectors[0, i]
        if tests == budget:
            break
        if not refusals:  # long steps stray further from their linearisation, so they keep further off
            margin = 0.1 * (stride if stride < trust else trust)
            margin = margin if margin > least else least

        stride, slowed = _project(rig.parents, rig.slides, mesh.frames, goal, room, count, margin, trust)
        if not stride < np.inf:
            break
        advance(goal.columns, vectors[0], trust / stride if stride > trust else 1.0, local, path[steps + 1])
        stride = trust if stride > trust else stride
        repose(shell, anchor, path[steps + 1], ahead)
        found, crossed = search(shell, anchor.corrected, ahead, margin, np.bool_(False), hits)
        found = found if found < len(hits.ranks) else len(hits.ranks)
        if crossed:
            _as_contacts(shell, anchor.corrected, mesh, hits, found)
        steps, refusals = steps + (not crossed), refusals + 1 if crossed else 0
    return steps, count, False
