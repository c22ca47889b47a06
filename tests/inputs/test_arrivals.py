"""Arrivals against the closed forms of the Poisson process."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from iuq_gp.errors import InputError, IUQWarning, PoorFitWarning, SmallSampleWarning
from iuq_gp.inputs.arrivals import Arrivals
from iuq_gp.inputs.distribution import Stream

EDGES = np.array([100.0, 110, 130, 135, 160])
RATES = np.array([1.0, 0.25, 0, 0.6])
EXPECTED = RATES * np.diff(EDGES)


def log(days, rng, rates=RATES + 0.5, busyness=None):
    times, labels = [], []
    for day in range(days):
        factor = 1 if busyness is None else busyness[day]
        for start, end, rate in zip(EDGES, EDGES[1:], rates, strict=False):
            times += list(rng.uniform(start, end, rng.poisson(factor * rate * (end - start))))
        labels += [f"day {day}"] * (len(times) - len(labels))
    return np.array(times), labels


def sampler(rows, rates=RATES, keys=None):
    parameters = torch.tensor(rates, dtype=torch.float64).expand(rows, -1)
    stream = Stream(torch.Generator().manual_seed(1), keys)
    return Arrivals([101, 102], EDGES).sampler(parameters, stream)


def test_rates_are_counts_over_time_observed():
    arrivals = Arrivals([0, 10, 3, 30, 12, 29], [0, 10, 30], by=list("ababab"))
    assert arrivals.fitted.tolist() == [2 / 20, 4 / 40]
    assert arrivals.counts.tolist() == [[2, 1], [0, 3]]
    assert arrivals.moment_names == ("rate0", "rate1")
    assert (arrivals.size, arrivals.description) == (6, "rate by period, from arrivals")


@pytest.mark.parametrize("convert", [list, np.array, pd.Series, torch.tensor, pd.Categorical])
def test_labels_come_in_any_container(convert):
    assert Arrivals([1, 2, 3], range(0, 5, 4), by=convert([7, 5, 7])).counts.tolist() == [[1], [2]]


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 9, 10, 40])
def test_resamples_have_the_variance_of_poisson_counts_or_of_days(days):
    rng = np.random.default_rng(days)
    times, labels = log(days, rng, busyness=rng.uniform(0.5, 1.5, days) if days >= 10 else None)
    arrivals, n = Arrivals(times, EDGES, labels), 20_000
    daily = arrivals.counts.sum(1).numpy()
    variance = daily.var() / days if days >= 10 else daily.sum() / days**2
    assert arrivals.size == (days if days >= 10 else len(times))

    widths, generator = torch.tensor(np.diff(EDGES)), torch.Generator().manual_seed(0)
    totals = (arrivals.resample(n, generator)[:, :4] @ widths).numpy()
    assert abs(totals.mean() - daily.mean()) < 4 * np.sqrt(variance / n)
    assert abs(totals.var() / variance - 1) < 4 * np.sqrt(2 / n)

    inner = (arrivals.resample_twice(300, 30, generator)[..., :4] @ widths).var(1).numpy()
    expected = variance * (1 - 1 / days if days >= 10 else 1)
    assert abs(inner.mean() - expected) < 4 * stats.sem(inner)


@pytest.mark.slow
def test_draws_are_a_poisson_process_that_ends_at_the_last_edge():
    n, source = 4000, sampler(4000)
    gaps = torch.cat([source.draw(size) for size in (1, 9, 70)], dim=1).numpy()
    assert (gaps >= 0).all()
    assert np.isinf(gaps[:, -1]).all()
    times = gaps.cumsum(1) + EDGES[0]
    assert times[np.isfinite(times)].max() < EDGES[-1]
    counts = np.array([np.histogram(row, EDGES)[0] for row in times])
    assert (abs(counts.mean(0) - EXPECTED) <= 4 * np.sqrt(EXPECTED / n)).all()
    assert (abs(counts.var(0) - EXPECTED) <= 4 * np.sqrt((EXPECTED + 2 * EXPECTED**2) / n)).all()
    last = times[(times > 135) & (times < 160)]
    assert stats.kstest(last, stats.uniform(135, 25).cdf).pvalue > 1e-4
    assert source.mean_and_std()[0][0] == pytest.approx(60 / EXPECTED.sum())


def test_no_arrivals_at_all():
    source = sampler(2, np.zeros(4))
    assert source.draw(3).isinf().all()
    assert source.draw(3).isinf().all()


@pytest.mark.slow
def test_common_random_numbers_stretch_the_same_arrivals():
    keys = torch.tensor([5, 6])
    slow, fast = (sampler(2, np.full(4, rate), keys) for rate in (1.0, 2.0))
    in_parts = torch.cat([slow.draw(4), slow.draw(16)], dim=1)
    torch.testing.assert_close(in_parts, 2 * fast.draw(20))


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["never", "after 12 arrivals", "past time 20", "at once"])
def test_controls_have_mean_zero_at_a_stopping_time(stop):
    n, source = 20_000, sampler(20_000)
    gaps, position = source.draw(80), torch.arange(80)
    counts = {
        "never": torch.full((n,), 80),
        "after 12 arrivals": torch.full((n,), 12),
        "past time 20": (gaps.cumsum(1) <= 20).sum(1) + 1,
        "at once": torch.zeros(n),
    }[stop]
    controls = source.controls(gaps, position < counts[:, None]).numpy()
    assert (abs(controls.mean(0)) <= 4 * stats.sem(controls)).all()
    if stop == "never":
        assert controls[0] + EXPECTED == pytest.approx(
            np.histogram(gaps[0].cumsum(0).numpy() + 100, EDGES)[0]
        )


@pytest.mark.slow
def test_poisson_days_seldom_raise_a_warning():
    rng, n = np.random.default_rng(0), 200
    logs = (log(3, rng) for _ in range(n))
    alarms = sum(bool(Arrivals(t, EDGES, by).warnings("a", 0.036)) for t, by in logs)
    assert alarms <= stats.binom.isf(1e-4, n, 0.036)


def test_each_fault_gets_its_warning():
    rng = np.random.default_rng(0)
    times, labels = log(4, rng, busyness=[0.3, 1, 3, 1])
    cases = [
        (Arrivals([*log(1, rng)[0], 99, 161], EDGES), IUQWarning, "arrivals-outside-edges"),
        (Arrivals(log(4, rng, RATES)[0], EDGES), SmallSampleWarning, "empty-periods"),
        (Arrivals([1, 2, 3], [0, 4]), SmallSampleWarning, "small-sample"),
        (Arrivals(times, EDGES, labels), SmallSampleWarning, "small-sample"),
        (
            Arrivals(rng.uniform(0, 1, 200) ** 3, [0, 1]),
            PoorFitWarning,
            "rate-varies-within-period",
        ),
    ]
    for arrivals, kind, code in cases:
        found = arrivals.warnings("door", 0.036)
        assert (kind, code, "door") in [(type(w), w.code, w.subject) for w in found]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 6), "must list the times"),
        (([1, 2], [0]), "must list the times"),
        (([1, 2], [0, 3, 3]), "position 2.*later than"),
        (([1, 2], [0, np.inf]), "position 1"),
        (([1, 2], range(300)), "limit is 200"),
        (([1, np.nan], [0, 3]), "position 1"),
        (([43_200, 43_300], [12, 13]), "same unit"),
        (([1, 2], [0, 3], "date"), "a label for each time"),
        (([1, 2], [0, 3], ["a"]), "2 times but 1 labels"),
        (([1, 2], [0, 3], ["a", None]), "no label at position 1"),
        (([1, 2], [0, 3], [[1], [2]]), "labels of days"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Arrivals(*arguments)


def dated(dates, each=2):
    return np.tile(np.linspace(1, 9, each), len(dates)), [0, 10], np.repeat(dates, each)


def about_days(arrivals):
    codes = ("uncounted-days", "day-labels-share-dates")
    return [found for found in arrivals.warnings("calls", 0.01) if found.code in codes]


EVERY_FOURTH = pd.date_range("2024-01-01", periods=20, freq="4D")


@pytest.mark.parametrize(
    "dates",
    [
        EVERY_FOURTH,
        EVERY_FOURTH.date,
        EVERY_FOURTH.tz_localize("Asia/Tokyo"),
        EVERY_FOURTH.to_period("D"),
        EVERY_FOURTH.strftime("%Y-%m-%d"),
        EVERY_FOURTH.strftime("%d/%m/%Y"),
        EVERY_FOURTH.strftime("%Y%m%d").astype(int),
    ],
)
def test_empty_days_between_dates_are_named(dates):
    (warning,) = about_days(Arrivals(*dated(dates)))
    assert (warning.code, warning.subject) == ("uncounted-days", "calls")
    assert "2024-01-02, 2024-01-03" in warning.finding
    assert "77" in warning.remedy


def test_so_are_those_between_day_numbers_and_labels_that_are_not_whole_days():
    assert "77" in about_days(Arrivals(*dated(np.arange(0, 80, 4))))[0].remedy
    stamps = pd.date_range("2024-01-01", periods=40, freq="6h")
    assert about_days(Arrivals(*dated(stamps, 1)))[0].code == "day-labels-share-dates"


@pytest.mark.parametrize(
    ("dates", "each"),
    [
        (pd.bdate_range("2024-01-01", periods=40), 2),
        (pd.bdate_range("2024-01-04", periods=4), 2),
        (pd.date_range("2024-01-02", periods=12, freq="7D"), 2),
        (EVERY_FOURTH, 50),
        (["Mon", "Thu"], 2),
    ],
)
def test_closed_and_unobserved_days_are_not_empty_ones(dates, each):
    assert not about_days(Arrivals(*dated(dates, each)))


def test_days_counts_the_empty_ones():
    arrivals = Arrivals(*dated(EVERY_FOURTH), days=80)
    assert (arrivals.size, float(arrivals.fitted)) == (80, 40 / 800)
    assert not about_days(arrivals)
    rates = arrivals.resample(20_000, torch.Generator().manual_seed(0))[:, 0]
    assert float(rates.var()) == pytest.approx(0.2**2 * 0.25 * 0.75 / 80, rel=0.05)


def test_days_without_labels_pools_poisson_counts():
    arrivals = Arrivals(np.linspace(0, 10, 400), [0, 10], days=20)
    rates = arrivals.resample(20_000, torch.Generator().manual_seed(0))
    assert (arrivals.size, float(arrivals.fitted)) == (400, 2)
    assert float(rates.std()) == pytest.approx(20 / 200, rel=0.03)
    assert not arrivals.warnings("calls", 0.01)


@pytest.mark.parametrize("days", [19, 20.5, True, "20", 10**9])
def test_days_must_hold_every_label(days):
    with pytest.raises(InputError, match="With 20 labels in by, days must be a whole number"):
        Arrivals(*dated(EVERY_FOURTH), days=days)
