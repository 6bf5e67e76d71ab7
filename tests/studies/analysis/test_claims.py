"""What a manuscript says of a study, against plain loops over the trials that it was made from."""

import itertools
import re
import statistics
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import jaxopt_swarm as js
from jaxopt_swarm.studies.analysis import overview
from jaxopt_swarm.studies.analysis.paper import tables
from jaxopt_swarm.studies.analysis.paper.draft import Draft
from tests.studies.analysis.test_paper import methods_of, rows
from tests.studies.synthetic import study_of

NAN = np.nan
RIVAL = "rival"


@pytest.mark.parametrize("by", ["mean", "median"])
def test_one_failed_trial_reverses_nothing(by):
    values = np.array([1.0, 100, 200])[:, None, None] * np.ones((1, 8, 30))
    values[0, :, 0] = NAN
    study = study_of(values)
    assert js.stats.win_tie_loss(study, "a0")["win"].tolist() == [8, 8]
    assert js.stats.mean_ranks(study, by=by).to_dict() == {"a0": 1, "a1": 2, "a2": 3}
    for test in (js.stats.signed_rank, js.stats.post_hoc):
        assert test(study, "a0", by=by)["outcome"].tolist() == ["win", "win"]


@pytest.mark.parametrize("by", ["mean", "median"])
def test_a_few_lucky_trials_among_failures_reverse_nothing(by):
    values = np.array([1.0, 100])[:, None, None] * np.ones((1, 8, 30))
    values[0, :, 2:] = NAN
    study = study_of(values)
    assert js.stats.win_tie_loss(study, "a0")["loss"].item() == 8
    assert js.stats.signed_rank(study, "a0", by=by)["outcome"].item() == "loss"


def test_the_bold_mean_is_the_best_when_both_have_failures():
    study = study_of([[[NAN, *[1] * 8, 1000]], [[NAN, *[2] * 9]]])
    cells = rows(tables.results(Draft.of(study, "a0", 3)))[1]
    assert [cell[:12] for cell in cells[1:]] == ["(1)1.12E+02±", "(1)*2.00E+00"]


@pytest.mark.parametrize(
    ("figure", "outcome"),
    [("5885.3", "tie"), ("5.89E+03", "tie"), ("5885.30", "loss"), ("5885.4", "win")],
)
def test_a_rounded_figure_is_compared_at_its_precision(tmp_path, figure, outcome):
    ours = study_of(np.array([5885.33277, 5885.334])[:, None, None] * np.ones(30), f_opt=None)
    (tmp_path / "rival.csv").write_text("run,p0\n" + "".join(f"{i},{figure}\n" for i in range(30)))
    both = js.stats.from_csv(tmp_path / "rival.csv", beside=ours)
    assert "seem to be rounded" in " ".join(overview.cautions(both))
    js.stats.to_csv(both, tmp_path / "all.csv")
    for study in (both, js.stats.from_csv(tmp_path / "all.csv")):
        # The rival's precision must not blur the difference between our own two.
        assert js.stats.compare(study, "a0")["outcome"].tolist() == ["win", outcome]


class Case:
    """A random study, and its trials as lists of (kind of failure, violation or cost)."""

    def __init__(self, seed, folder):
        rng = np.random.default_rng(seed)
        shape = own, count, _ = rng.integers(1, 4), rng.integers(3, 8), rng.integers(2, 13)
        self.sign = int(rng.choice([1, -1]))
        self.problems = [f"p{i}" for i in range(count)]
        self.names = [*(f"a{i}" for i in range(own)), RIVAL]
        # Few distinct values make ties. With 1/32, values differ by less than the rival shows.
        values = rng.integers(10, 13, (own, count, 1)) + rng.choice([0, 1 / 32, 1, 64], shape)
        rates = rng.choice([0, 0, 0, 0.2, 0.6, 1], (own, count, 1)) * (seed % 4 > 0)
        violation = (rng.random(shape) < rates) * rng.integers(1, 3, shape)
        values[rng.random(shape) < rates / 3] = NAN
        ran = rng.random(shape) < rng.choice([0, 0.7, 1, 1, 1, 1], (own, count, 1))
        ran[:, :2, 0] = True
        ours = study_of(values, violation, None, self.sign < 0)
        ours.status.values[~ran] = -1
        self.trials = {
            (self.names[a], self.problems[p]): [
                self._trial(values[a, p, t], violation[a, p, t]) for t in np.flatnonzero(ran[a, p])
            ]
            for a, p in np.ndindex(own, count)
        }

        self.evals, self.covered = rng.choice([0, 300, 1500]), rng.integers(2, count + 1)
        lines = ["algorithm,problem,trial,best_f,evals"]
        for index, problem in enumerate(self.problems):
            theirs = rng.integers(10, 13) + rng.choice([0, 0, 1, NAN if seed % 4 else 0], 7)
            theirs = theirs[: 7 * (index < self.covered)]
            self.trials[RIVAL, problem] = [self._trial(value, 0) for value in theirs]
            # This prints 10 as 1.00E+01, which stands for all from 9.95 to 10.05.
            lines += [f"{RIVAL},{problem},{t},{v:.2E},{self.evals}" for t, v in enumerate(theirs)]
        (folder / "theirs.csv").write_text("\n".join(lines))
        self.study = js.stats.from_csv(folder / "theirs.csv", beside=ours)
        self.reference = str(rng.choice(self.names))
        self.others = [name for name in self.names if name != self.reference]
        self.common = [p for p in self.problems if all(self.trials[a, p] for a in self.names)]

    def _trial(self, value, violation):
        if np.isnan(value):
            return 2, 0
        return (1, violation) if violation else (0, Fraction(self.sign * float(value)))

    def good(self, name, problem):
        return [cost for kind, cost in self.trials[name, problem] if kind == 0]

    def both(self, a, b, problem):
        """The trials of two algorithms, all rounded like the rival's if that is one of them."""
        digits = 1 if RIVAL in (a, b) else 9
        return [[(k, round(x, digits)) for k, x in self.trials[n, problem]] for n in (a, b)]

    def gap(self, a, b, problem, typical=statistics.mean):
        one, two = (typical(g) if (g := self.good(n, problem)) else np.inf for n in (a, b))
        return 0 if one == two or (RIVAL in (a, b) and abs(two - one) <= 0.05) else two - one

    def lead(self, a, b, problem, typical=statistics.mean):
        one, two = self.both(a, b, problem)
        if any(kind for kind, _ in one + two):
            return np.sign(sum(int(x < y) - int(x > y) for x in one for y in two))
        return np.sign(self.gap(a, b, problem, typical))

    def ranks(self, problem, typical=statistics.mean):
        net = [sum(self.lead(a, b, problem, typical) for b in self.names) for a in self.names]
        return [sum(y > x for y in net) + (net.count(x) + 1) / 2 for x in net]

    def signs(self, problem):
        """The rank-sum tests' outcomes, by Holm's procedure as he states it."""
        tests = []
        for name in self.others:
            one, two = self.both(self.reference, name, problem)
            if one and two:
                order = sorted(set(one + two))
                test = stats.mannwhitneyu(*([order.index(x) for x in s] for s in (one, two)))
                p_value = test.pvalue if order[1:] else 1
                tests.append((p_value, name, "+-"[int(test.statistic > len(one) * len(two) / 2)]))
        found, rejecting = {}, True
        for index, (p_value, name, sign) in enumerate(sorted(tests)):
            rejecting &= p_value < 0.05 / (len(tests) - index)
            found[name] = sign if rejecting else "="
        return found


@pytest.fixture(
    scope="module",
    params=[*range(12), *(pytest.param(s, marks=pytest.mark.full) for s in range(12, 40))],
)
def case(request, tmp_path_factory):
    return Case(request.param, tmp_path_factory.mktemp("case"))


def test_the_table_is_as_its_caption_says(case):
    latex = tables.results(Draft.of(case.study, case.reference, 3))
    head, *body, totals, mean_ranks = rows(latex)
    for problem, *cells in body:
        signs = case.signs(problem)
        for name, cell in zip(head[1:], cells, strict=True):
            good, size = case.good(name, problem), len(case.trials[name, problem])
            parts = re.fullmatch(r"(?:\((\d+)\))?(\*?)(all failed|n/a|[^± ]+)(±\S+)? ?(.?)", cell)
            failed, bold, mean, _, sign = parts.groups()
            assert sign == signs.get(name, "")
            if not good:
                assert (mean, bold) == ("all failed" if size else "n/a", "")
                continue
            assert int(failed or 0) == size - len(good)
            assert float(mean) == pytest.approx(case.sign * statistics.mean(good), rel=0.005)
            assert bool(bold) == all(case.gap(name, other, problem) >= 0 for other in case.names)
    for name, total in zip(head[2:], totals[2:], strict=True):
        signs = [case.signs(problem).get(name) for problem in case.problems]
        assert total == "/".join(str(signs.count(sign)) for sign in "+=-")
    means = dict(zip(case.names, np.mean([*map(case.ranks, case.common)], axis=0), strict=True))
    best = min(means.values())
    assert mean_ranks[1:] == ["*" * int(means[n] == best) + f"{means[n]:.2f}" for n in head[1:]]
    partial = f"cover the {len(case.common)} problems" in latex
    assert partial == (case.common != case.problems)


@pytest.mark.parametrize("by", ["mean", "median"])
def test_ranks_and_tests_across_problems(case, by):
    typical = getattr(statistics, by)
    ranks = js.stats.ranks(case.study, by=by)
    assert ranks.T.to_dict("list") == {p: case.ranks(p, typical) for p in case.common}
    table = js.stats.signed_rank(case.study, case.reference, by=by).loc[case.reference]
    for name in case.others:
        pair = case.reference, name
        shared = [p for p in case.problems if all(case.trials[n, p] for n in pair)]
        leads = {p: lead for p in shared if (lead := case.lead(*pair, p, typical))}
        places = stats.rankdata([float(abs(case.gap(*pair, p, typical))) for p in leads])
        r_plus = sum(place for place, lead in zip(places, leads.values(), strict=True) if lead > 0)
        assert table.loc[name, "problems"] == len(leads)
        # Gaps that are equal as fractions can differ in a float's last digit, and then do not tie.
        ties = len(places) - len(set(places))
        assert table.loc[name, "r_plus"] == pytest.approx(r_plus, abs=ties**2)
        # Whatever the rule, a failure must never turn a significant result around.
        for problem in shared:
            sign = case.signs(problem)[name]
            if sign != "=" and any(k for k, _ in itertools.chain(*case.both(*pair, problem))):
                alone = case.study.sel(algorithm=list(pair), problem=[problem])
                assert js.stats.ranks(alone, by=by).iloc[0, 0] == (1 if sign == "+" else 2)


def test_the_methods_are_those_of_the_study(case):
    text, count = methods_of(case.study, case.reference), len(case.problems)
    stated = {
        name: int(number)
        for names, number in re.findall(
            rf"\. ([\w, ]+) ha\w+ results on only (\d+) of the {count} ", text
        )
        for name in re.split(", | and ", names)
    }
    covered = {n: sum(bool(case.trials[n, p]) for p in case.problems) for n in case.names}
    assert stated == {name: number for name, number in covered.items() if number < count}
    assert ("with every other algorithm" in text) == (not stated)
    assert ("on each problem that it ran" in text) == bool(stated.keys() - {RIVAL})

    sizes = [len(trials) for (name, _), trials in case.trials.items() if trials and name != RIVAL]
    low, high = re.search(r"each algorithm had (?:(\d+) to )?(\d+) trial", text).groups()
    assert (int(low or high), int(high)) == (min(sizes), max(sizes))
    spent = f"{case.evals:,} evaluations" if case.evals else "an unrecorded budget"
    assert f"rival were obtained separately, from 7 trials on a problem, each with {spent}." in text
    assert ("by a factor of up to 5.0" in text) == (case.evals == 1500)
    assert ("did not spend equal" in text) == (case.evals == 1500)
    failures = any(kind for trials in case.trials.values() for kind, _ in trials)
    assert ("has a failed trial" in text) == failures
    assert ("Friedman" in text) == (len(case.names) > 2)
