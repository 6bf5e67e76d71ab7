import pytest


def test_the_published_vessel_is_short_of_volume(cli):
    done = cli("check pressure_vessel (0.8, 0.405, 40, 170)")
    assert done.status == 1
    assert "f = 5390.44" in done.out
    (violated,) = (line.split() for line in done.out.splitlines() if "VIOLATED" in line)
    assert violated[:6] == ["g3", "<=", "0", "173404", "-173404", "-13.4%"]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("tension_spring 0.051651 0.355737 11.35", 0, "f = 0.01266974"),
        ("sphere -1e0 2 2", 0, "f = 9 "),
        ("sphere 200", 1, "outside its bounds"),
        ("pressure_vessel_discrete 0.9 0.5 45 150", 1, "the nearest is 0.875"),
        ("three_bar_truss 0 0", 1, "VIOLATED"),
        ("three_bar_truss 1", 2, "has 2 variables"),
        ("three_bar_truss 1 one", 2, "must be numbers"),
    ],
)
def test_verdicts(cli, line, status, words):
    done = cli(f"check {line}")
    assert done.status == status
    assert words in done.out + done.err


@pytest.mark.parametrize("numbers", ["1,5 2,5", "1,5; 2,5", "(1,5, 2)", "1,234.5 2", "1.234,5 2"])
def test_a_comma_that_could_be_decimal_is_refused(cli, numbers):
    done = cli(f"check sphere {numbers}")
    assert (done.status, done.out) == (2, "")
    assert "The comma in" in done.err


@pytest.mark.parametrize("numbers", ["1,2,2", "[1, 2, 2]", "1.0,2.0, 2", "1;2;2"])
def test_commas_that_separate_numbers(cli, numbers):
    done = cli(f"check sphere {numbers}")
    assert ("f = 9 " in done.out, done.err) == (True, "")


def test_a_lone_comma_is_remarked_on(cli):
    assert "taken to separate 2 variables" in cli("check sphere 1,5").err


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param("three_bar_truss --dtype float64", marks=pytest.mark.full),
        pytest.param("welded_beam", marks=pytest.mark.slow),
    ],
)
def test_the_best_point_of_a_run_is_feasible(cli, flags):
    point = cli(f"run de {flags}").out.partition("Best point: ")[2]
    done = cli(f"check {flags.split()[0]} {point}")
    assert done.status == 0
    assert done.out.splitlines()[-1].startswith("Feasible")


@pytest.mark.parametrize(
    ("line", "status", "rounding"),
    [
        ("three_bar_truss 0.788675 0.408248", 0, True),
        ("three_bar_truss 0.788675 0.408248 --dtype float64", 1, True),
        ("welded_beam 0.2057 3.4705 9.0366 0.2057", 1, True),
        ("three_bar_truss 0.7880 0.4080", 1, False),
        ("three_bar_truss 0.8 0.37", 1, False),
    ],
)
def test_it_says_when_only_rounding_is_at_fault(cli, line, status, rounding):
    done = cli(f"check {line}")
    assert "VIOLATED" in done.out
    assert (done.status, "rounding" in done.out) == (status, rounding)
