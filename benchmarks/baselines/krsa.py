"""KrSa (Krushevskaja and Sandler, 2013): exact search over conjunctions of binary features."""

from gmpy2 import mpz

from benchmarks.baselines.intervals import Bins, f1, patterns_by_interval
from delagd.model.table import Floats, Mask


def krsa(matrix: Floats, latency: Floats, slo: float, seed: int) -> list[Mask]:
    return patterns_by_interval(matrix, latency, slo, branch_and_bound)


def branch_and_bound(bins: Bins, target: mpz) -> mpz:
    """The conjunction with the best F1, of features that each say "this RPC is in this interval"."""
    best, best_f1 = mpz(0), 0.0

    def narrow(matched: mpz, features: list[mpz]) -> None:
        nonlocal best, best_f1
        # At most, further features shed every false positive and keep every true one: that is the bound.
        options = [(f1(matched & feature & target, target), matched & feature) for feature in features]
        options = sorted((option for option in options if option[0] > best_f1), key=lambda option: option[0])
        for position, (bound, narrowed) in enumerate(options):
            if (score := f1(narrowed, target)) > best_f1:
                best, best_f1 = narrowed, score
            if bound > best_f1 and narrowed != matched:
                narrow(narrowed, [rows for _, rows in options[position + 1 :]])

    narrow(mpz(-1), [feature for column in bins for feature in column])
    return best
