"""Logistic regression on sparse counts: a few words are everywhere, and most are rare."""

from collections.abc import Callable

import array_api_compat
import numpy as np

from xcg_problems.applications.regression import logistic
from xcg_problems.arrays import Array, Constant, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import Sizes

LENGTH = 60  # words in a document


def _build(n: int) -> tuple[Formula, Callable[[], Array]]:
    random, documents = np.random.default_rng(0), max(n // 5, 4)
    frequency = 1 / np.arange(1, n + 1)
    words = random.choice(n, documents * LENGTH, p=frequency / frequency.sum())
    truth = 0.3 * random.standard_normal(n)[words].reshape(documents, LENGTH).sum(axis=1)
    labels = Constant(1.0 * (truth - truth.mean() > random.logistic(size=documents)))
    by_word = np.argsort(words, kind="stable")
    lookups = words, by_word // LENGTH, np.searchsorted(words[by_word], np.arange(n + 1))

    def formula(xp: Namespace, x: Array) -> Evaluated:
        device = array_api_compat.device(x)
        word_at, document_at, starts = (xp.asarray(each, device=device) for each in lookups)
        scores = xp.sum(xp.reshape(xp.take(x, word_at), (documents, LENGTH)), axis=1)
        total, slopes = logistic(xp, scores, labels.like(xp, x))

        def gradient() -> Array:
            # The array API cannot scatter, so each word's sum is a difference of running sums.
            running = pad(xp, xp.cumulative_sum(xp.take(slopes(), document_at)), before=1)
            ends = xp.take(running, starts)
            return (ends[1:] - ends[:-1] + x) / documents

        return (total + xp.sum(x**2) / 2) / documents, gradient

    return formula, lambda: np.zeros(n)


CATALOGUE["word_counts"] = Definition(
    "logistic regression on n / 5 simulated documents, with a vocabulary of n words",
    "Zipf's law",
    Sizes("at least 2", lambda n: max(n, 2), 20_000),
    _build,
)
