"""What each statement means, against sums written by hand, and what each mistake is told."""

import numpy as np
import pytest
from scipy import special, stats

from smcrun.support.errors import InputError
from tests.model.building import height, problem_of

RNG = np.random.default_rng(5)
ROWS = 12
X, Y = RNG.normal(size=ROWS), RNG.normal(size=ROWS)
GROUP = np.arange(ROWS) % 3
DATA = {
    "x": X,
    "y": Y,
    "count": [0, 0, 1, 4, 0, 2, 7, 1, 0, 3, 2, 1],
    "time": np.exp(Y),
    "site": np.array(["s10", "s2", "s1"])[GROUP],
    "year": 1990 + 5 * GROUP,
    "rain": GROUP / 2,
    "grade": np.array(["low", "mid", "high"])[GROUP],
    "date": [f"2024-03-{day:02}" for day in range(1, ROWS + 1)],
    "class": GROUP,
}
COUNT, TIME = np.array(DATA["count"]), DATA["time"]
normal = stats.norm.logpdf


def garch(y):
    variance = [1.0]
    for before in y[:-1]:
        variance.append(0.3 + 0.2 * before**2 + 0.5 * variance[-1])
    return normal(y, 0, np.sqrt(variance)).sum()


def arma():
    mean = [0.3, 1.0]
    for t in range(2, ROWS):
        mean.append(0.3 * mean[t - 2] + 0.2 * (Y[t - 1] - mean[t - 1]) + t)
    return normal(Y, mean).sum()


def markov(matrix, first, y):
    """The plain product of matrices."""
    chances = np.array(first)
    for at, seen in enumerate(y):
        chances = chances @ matrix if at else chances
        chances = chances * (1 if np.isnan(seen) else stats.norm.pdf(seen, [0.3, -1]))
    return np.log(chances.sum())


WEIBULL, NEGATIVE = stats.weibull_min(1.3, scale=2), stats.nbinom(2, 2 / 2.3)
CUTS = special.expit(np.array([-np.inf, -1, 0.2, np.inf])[:, None] - 0.3 * X)
EXACT = {
    "y ~ normal(m, 1)  # later\nm = (a*x\n  + 0.2)": normal(Y, 0.3 * X + 0.2).sum(),
    "log(time) ~ normal(a, 1)\nx ~ normal(0, a)": normal(Y, 0.3).sum() + normal(X, 0, 0.3).sum(),
    "z = y - mean(y)\nz ~ normal(a, 1)": normal(Y - Y.mean(), 0.3).sum(),
    "y ~ normal(a*class, 1)\nlog_likelihood += -a": normal(Y, 0.3 * GROUP).sum() - 0.3,
    "log_likelihood += -abs(y - a)": -abs(Y - 0.3).sum(),
    "y ~ normal(a*(date - '2024-02-28'), 1)": normal(Y, 0.3 * np.arange(2, 14)).sum(),
    "y ~ normal(sum(a*x**k for k in range(1, 3)), 1)": normal(Y, 0.3 * (X + X**2)).sum(),
    "y ~ normal(max(a*k + x for k in [0, -2]), 1)": normal(Y, X).sum(),
    "y ~ normal(imag(exp(1j*a*x)), 1)": normal(Y, np.sin(0.3 * X)).sum(),
    "y ~ normal(interp(x + a, [-1, 0, 2], [5, 1, 2]), 1)": normal(
        Y, np.interp(X + 0.3, [-1, 0, 2], [5, 1, 2])
    ).sum(),
    "v[0] = 1\nv[t] = a + 0.2*y[t-1]**2 + 0.5*v[t-1]\ny ~ normal(0, sqrt(v))": garch(Y),
    "m[0:2] = [a, 1]\ne = y - m\nm[t] = a*m[t-2] + 0.2*e[t-1] + t\ny ~ normal(m, 1)": arma(),
    "time ~ censored(weibull(1 + a, 2), right=(count == 0), left=(count == 1))": np.select(
        [COUNT == 0, COUNT == 1], [WEIBULL.logsf(TIME), WEIBULL.logcdf(TIME)], WEIBULL.logpdf(TIME)
    ).sum(),
    "time ~ censored(weibull(1 + a, 2), upper=time + count)": np.log(
        np.where(COUNT, WEIBULL.sf(TIME) - WEIBULL.sf(TIME + COUNT), WEIBULL.pdf(TIME))
    ).sum(),
    "count ~ censored(poisson(a), right=(count >= 4))": np.where(
        COUNT >= 4, stats.poisson.logsf(COUNT - 1, 0.3), stats.poisson.logpmf(COUNT, 0.3)
    ).sum(),
    "count + 1 ~ truncated(poisson(a), low=1)": (
        stats.poisson.logpmf(COUNT + 1, 0.3) - np.log(-np.expm1(-0.3))
    ).sum(),
    "y ~ truncated(normal(a, 1), low=y - 1, high=40)": stats.truncnorm.logpdf(
        Y, Y - 1.3, 39.7, 0.3
    ).sum(),
    "y + 50 ~ truncated(normal(a, 1), low=45)": (normal(Y + 49.7) - stats.norm.logsf(44.7)).sum(),
    "count ~ zero_inflated(a, negative_binomial(a, 2))": np.log(
        0.3 * (COUNT == 0) + 0.7 * NEGATIVE.pmf(COUNT)
    ).sum(),
    "count ~ zero_inflated(a, exponential(2))": np.log(
        np.where(COUNT == 0, 0.3, 0.7 * stats.expon.pdf(COUNT, scale=0.5))
    ).sum(),
    "y ~ mixture([a, 1 - a], [normal(x, 1), exponential(1)])": np.log(
        0.3 * stats.norm.pdf(Y, X) + 0.7 * stats.expon.pdf(Y)
    ).sum(),
    "site ~ categorical([a, 0.5, 0.2])": 4 * np.log(0.3 * 0.5 * 0.2),
    "year ~ categorical([1, exp(a*x), 2])": np.log(
        np.choose(GROUP, [1, np.exp(0.3 * X), 2]) / (3 + np.exp(0.3 * X))
    ).sum(),
    "grade ~ ordered_logistic(a*x, [-1, 0.2], levels=['low', 'mid', 'high'])": np.log(
        np.choose(GROUP, np.diff(CUTS, axis=0))
    ).sum(),
    "y ~ hidden_markov([[a, 1 - a], [0.2, 0.8]], [normal(a, 1), normal(-1, 1)])": markov(
        np.array([[0.3, 0.7], [0.2, 0.8]]), [2 / 9, 7 / 9], Y
    ),
    "y ~ von_mises(a + 20, 2)": stats.vonmises.logpdf(Y, 2, 20.3).sum(),
}


@pytest.mark.parametrize("model", EXACT)
def test_log_likelihood(model):
    assert height(problem_of(model, DATA), a=0.3) == pytest.approx(EXACT[model], rel=1e-11)


def test_groups_take_labels_of_any_kind_and_predictors_of_their_own():
    model = "u[site] ~ normal(g*rain, 1)\ng ~ flat\ny ~ normal(u[site] + v[year] + u['s2'], 1)"
    problem = problem_of(model, DATA)
    assert problem.space.labels == [
        "u[s1]",
        "u[s2]",
        "u[s10]",
        "g",
        "v[1990]",
        "v[1995]",
        "v[2000]",
    ]
    u, v = np.array([1, 2, 3]), np.array([0.1, 0.2, 0.4])
    assert height(problem, u=u, v=v, g=0) == pytest.approx(
        normal(Y, (u[::-1] + v)[GROUP] + 2).sum()
    )
    values = {"u": u[None], "v": v[None], "g": np.array([2.0])}
    assert problem.prior().at_values(values) == pytest.approx(normal(u, [2, 1, 0]).sum())


def test_one_parameter_may_be_indexed_by_two_columns():
    data = {"home": list("abab"), "away": list("bcca"), "goals": [1, 0, 2, 1]}
    problem = problem_of("goals ~ normal(power[home] - power[away], 1)", data)
    assert height(problem, power=[1, 2, 4]) == pytest.approx(normal([2, 2, 5, 0]).sum())


def test_columns_size_and_label_their_coefficients():
    problem = problem_of("y ~ normal(columns('x', 'r*', 'grade') @ b, 1)", DATA)
    assert problem.space.labels == ["b[x]", "b[rain]", "b[grade=low]", "b[grade=mid]"]
    mean = X + GROUP + 3 * (GROUP == 0) + 4 * (GROUP == 1)
    assert height(problem, b=[1, 2, 3, 4]) == pytest.approx(normal(Y, mean).sum())


def test_series_start_afresh_wherever_their_rows_lie():
    model = "v[0] = 1\nv[t] = a + 0.2*y[t-1]**2 + 0.5*v[t-1]\ny ~ normal(0, sqrt(v))"
    wanted = sum(garch(Y[group == GROUP]) for group in range(3))
    assert height(problem_of(model, DATA, series="site"), a=0.3) == pytest.approx(wanted)


def test_weights_count_rows_and_a_row_of_no_weight_cannot_be_impossible():
    problem = problem_of("y ~ uniform(where(count > 0, -9, 8) + a, 9)", DATA, weights="count")
    assert height(problem, a=0.3) == pytest.approx(-COUNT.sum() * np.log(17.7))


def test_a_row_that_lacks_one_observation_counts_for_the_other():
    data = {"y": [1, np.nan, 2, np.nan], "z": [np.nan, 3, 1, np.nan], "x": [1, np.nan, 1, 1]}
    problem = problem_of("y ~ normal(a*x, 1)\nz ~ poisson(a)", data)
    wanted = normal([1, 2], 0.3).sum() + stats.poisson.logpmf([3, 1], 0.3).sum()
    assert height(problem, a=0.3) == pytest.approx(wanted)
    assert "1 of 4 rows" in next(x.message for x in problem.notices if x.code == "rows_dropped")


def test_a_hidden_chain_passes_through_a_gap():
    y = np.where(GROUP == 1, np.nan, Y)
    model = "y ~ hidden_markov([[a, 0.7], [1, 4]], [normal(a, 1), normal(-1, 1)], initial=[1, 1])"
    wanted = markov(np.array([[0.3, 0.7], [0.2, 0.8]]), [0.5, 0.5], y)
    assert height(problem_of(model, {"y": y}), a=0.3) == pytest.approx(wanted)


def test_cross_products_keep_their_digits_far_from_zero():
    x = 1e6 + np.arange(400.0)
    y = 3 * x + np.sin(x)
    problem = problem_of("y ~ normal(a + b*x + u[g], 1)", {"x": x, "y": y, "g": x % 2})
    assert problem._height.work < 1500
    wanted = normal(y - 3 * x, 0.1 + 0.2 * (x % 2)).sum()
    assert height(problem, a=0.1, b=3, u=[0, 0.2]) == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize(
    ("term", "a", "wanted"),
    [
        ("log(logistic(a))", -800, -800),
        ("log(1 - logistic(a))", 800, -800),
        ("log(1/(1 + exp(-a)))", -800, -800),
        ("log(1 + exp(a))", 800, 800),
        ("log(normal_cdf(a))", -40, -804.6084420137538),
        ("log(1 - normal_cdf(a))", 40, -804.6084420137538),
        ("log(1 - exp(a))", -1e-20, np.log(1e-20)),
        ("log(exp(a) + exp(2*a))", -800, -800),
        ("lgamma(3 + a) - lgamma(2) - lgamma(a)", 1e16, 3 * np.log(1e16)),
        ("a*log(a/(a + 3))", 1e16, -3),
    ],
)
def test_stable_forms(term, a, wanted):
    problem = problem_of(f"log_likelihood += {term} + 0*mean(y)", DATA)
    assert height(problem, a=a) == pytest.approx(wanted, rel=1e-12)
    assert np.isfinite(problem.slopes({"a": np.array([a], float)})[1]).all()


def test_an_impossible_point_has_no_density_and_spoils_nothing():
    data = {"y": np.tile(TIME, 30), "x": np.tile([0.0, 1, 2], 120)}
    problem = problem_of("y ~ gamma(a, 1 + (a*x)**1.5)", data, {"a": {}})
    heights, slopes = problem.slopes({"a": np.array([-1, 0.5, np.nan, np.inf])})
    assert heights[[0, 2, 3]].tolist() == [-np.inf] * 3
    assert np.isfinite(slopes).all() and heights[1] == height(problem, a=0.5)


def test_unknown_names_take_the_support_of_their_arguments():
    problem = problem_of("count ~ zero_inflated(p, negative_binomial(exp(a), size))", DATA)
    ends = {one.name: (one.low[0], one.high[0]) for one in problem.space.parameters}
    assert ends == {"p": (0, 1), "a": (-np.inf, np.inf), "size": (0, np.inf)}
    assert "p, a, size" in next(x.message for x in problem.notices if "implicit" in x.code)


def test_a_label_that_never_occurs_is_pointed_out():
    problem = problem_of("y ~ normal(a*(grade == 'hihg'), 1)", DATA)
    assert "Did you mean 'high'" in problem.notices[0].message


@pytest.mark.parametrize(
    ("model", "words", "marked"),
    [
        ("y ~ normal(a*rian2 + b*rainn, 1)", "Did you mean 'rain'", "rainn"),
        ("y ~ normal(a*sqr(x), 1)", "Did you mean 'sqrt'", "sqr"),
        ("y ~ Normal(a, 1)", "Did you mean 'normal'", "Normal"),
        ("y ~ normal(a)", r"normal\(mean, sd\)", "normal(a)"),
        ("y ~ normal(a, 1\nb = 2", "never closed", "("),
        ("a ~ normal(0, 1)\ncuont ~ poisson(a)", "observes nothing.*'count'", "cuont"),
        ("y ~ normal(a, 1)\ntiem ~ exponential(a)", "nothing uses it.*'time'", "tiem"),
        ("y ~ normal(a, 1)\ncuont ~ poisson(a*x)", "vary by row.*'count'", "a*x"),
        ("p = q + a\nq = 2*p\ny ~ normal(p, 1)", "circle: p -> q -> p", "p"),
        ("p = a\np = 2\ny ~ normal(p, 1)", "already given", "p"),
        ("x = a\ny ~ normal(x, 1)", "is a column", "x"),
        ("u[site] ~ normal(0, 1)\ny ~ normal(u + x, 1)", r"NAME\[site\]", "u + x"),
        ("u[sight] ~ normal(0, 1)\ny ~ normal(u[site], 1)", "no column.*'site'", "sight"),
        ("u[site] ~ normal(x, 1)\ny ~ normal(u[site], 1)", "line 5 differs", "x"),
        ("y ~ normal(a*[1, 2], 1)", "each of the 12 rows", "normal(a*[1, 2], 1)"),
        ("y ~ normal(a*[1, 2] + [1, 2, 3], 1)", r"lengths \(2 and 3\)", "a*[1, 2] + [1, 2, 3]"),
        ("x ~ poisson(a)", "line 2: x is .* must be a count", "x"),
        ("count ~ gamma(a, 1)", "line 2: count is 0.*above 0", "count"),
        ("count ~ truncated(poisson(a), high=5)", "line 8: count is 7", "count"),
        ("y ~ normal(a, rain)", "line 2: these arguments are impossible", "normal(a, rain)"),
        ("grade ~ categorical([a, 1 - a])", "3 different values", "grade"),
        ("v[0] = a\nv[t] = v[t-2]\ny ~ normal(v, 1)", r"NAME\[0:2\]", "v[t-2]"),
        ("v[0] = a\nv[t] = v[t+1]\ny ~ normal(v, 1)", "only back", "v[t+1]"),
        ("v[t] = a*v[t-1]\ny ~ normal(v, 1)", r"v\[0\] = 0", "t"),
        ("v[0] = a\nv[t] = sum(v[t-1])\ny ~ normal(v, 1)", "one row at a time", "sum(v[t-1])"),
        ("y ~ normal(a*grade, 1)", r"\(grade == 'low'\)", "a*grade"),
        ("y ~ normal(a*(date > '02/03/2024'), 1)", "year first", "date > '02/03/2024'"),
        ("date ~ normal(a, 1)", "holds dates", "date"),
        ("time ~ censored(weibull(a, 1), right=10)", "condition on the row", "10"),
        ("count ~ zero_inflated(poisson(a), p)", r"zero_inflated\(p, dist\)", "p"),
        ("site ~ ordered_logistic(a*x, cuts)", "how long cuts", "cuts"),
        ("y ~ normal(a, 1)\ny ~ normal(b, 1)", "observed twice", "y"),
        ("mu = a*x\ny ~ normal(m, 1)", "no observation depends", "mu"),
        ("mu <- a*x\ny ~ normal(mu, 1)", "with =", "<-"),
        ("y[i] ~ normal(a, 1)", "needs no index", "i"),
        ("y ~ normal(a + (1|site), 1)", r"u\[site\] ~ normal", "1|site"),
        ("h[t] ~ normal(h[t-1], 1)\ny ~ normal(h, 1)", "hidden state", "h[t]"),
        ("h' = -a*h\ny ~ normal(h, 1)", "needs its starting value", "h"),
        ("y ~ normal(a^2, 1)", r"write \*\*", "a^2"),
        ("y ~ normal(columns('z*') @ b, 1)", "no column matches", None),
        ("y ~ normal(sum(a for k in range(10**9)), 1)", "limit", "range(10**9)"),
        ("y ~ mixture([a, 1], [poisson(a), normal(0, 1)])", "no common density", None),
    ],
)
def test_a_mistake_is_named_and_marked(model, words, marked):
    with pytest.raises(InputError, match=words) as caught:
        problem_of(model, DATA)
    *_, line, marks = str(caught.value).split("\n")
    assert marked in (None, line[marks.index("^") : len(marks)])


def test_lists_that_double_with_each_definition_are_refused():
    lines = [f"a{k + 1} = [a{k}, a{k}]" for k in range(40)]
    with pytest.raises(InputError, match="entries in all"):
        problem_of("\n".join([*lines, "y ~ normal(sum(a40), 1)"]), DATA)


def test_a_time_column_is_refused():
    with pytest.raises(InputError, match="differential equations"):
        problem_of("y ~ normal(a, 1)", DATA, time="year")


def test_an_index_that_wraps_to_the_last_row_is_pointed_out():
    problem = problem_of("y ~ normal(a*y[t-1], 1)", {"y": Y, "t": range(ROWS)})
    assert "negative_index" in [one.code for one in problem.notices]


def test_a_recursion_says_that_it_closed_a_gap():
    model = "m[0] = 0\nm[t] = a*y[t-1]\ny ~ normal(m, 1)"
    problem = problem_of(model, {"y": [1, np.nan, 2, 3]})
    assert any("neighbours" in one.message for one in problem.notices)


def test_an_error_names_the_line_of_the_file(cli, tmp_path):
    (tmp_path / "d.csv").write_text("y,age\n1,2\n2,3\n")
    (tmp_path / "m.yaml").write_text(
        "problem:\n  kind: model\n  model: |\n    a ~ flat\n\n    # The mean\n"
        "    y ~ normal(a +\n               b*agee, 1)\ndata: d.csv\n"
    )
    reply = cli("check", "m.yaml")
    assert reply.code == 2
    assert "m.yaml, line 8" in reply.err and "Did you mean 'age'" in reply.err
    line, marks = reply.err.rstrip().split("\n")[-2:]
    assert line[marks.index("^") :].startswith("agee")
