"""The archive against a plain list."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import esta_jax as ej

append, recall = jax.jit(ej.Archive.append), jax.jit(ej.Archive.recall)


def test_a_state_starts_with_its_own_point_and_room_for_100():
    archive = ej.State.create(np.array([1, 2]), 0).archive
    assert (archive.size, archive.capacity) == (1, 100)
    assert archive.recall(0).tolist() == [1, 2]


@given(st.lists(st.booleans(), max_size=20))
def test_it_holds_the_newest_points_that_were_appended(appended):
    archive, kept = ej.Archive.create(np.zeros(1), capacity=4), [0]
    for number, when in enumerate(appended, start=1):
        archive = append(archive, np.array([number], float), when)
        kept = [number, *kept][:4] if when else kept
        assert archive.size == len(kept)
        assert np.ravel(recall(archive, np.arange(4)))[: len(kept)].tolist() == kept


def test_samples_are_uniform_over_the_entries_before_and_after_it_fills():
    sample = jax.jit(lambda archive: archive.sample(jax.random.key(0), 4000))
    archive = ej.Archive.create(np.zeros(1), capacity=4)
    for number in range(1, 8):
        archive = append(archive, np.array([number], float), True)
        entries, counts = np.unique(np.asarray(sample(archive)), return_counts=True)
        assert entries.tolist() == list(range(number + 1))[-4:]
        assert stats.chisquare(counts).pvalue > 1e-4
