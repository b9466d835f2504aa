import numpy as np
from click.testing import CliRunner

from benchmarks.compare import Naming, main, score_naming, slowed_rpcs
from benchmarks.scenarios import SYSTEMS, Scenario


def two_causes():
    random = np.random.default_rng(0)
    causes = np.repeat([0, 1, 2], [300, 100, 100])
    cart, stock, steady = random.normal(20, 1, size=(3, 500)).round()
    cart, stock = cart + 50 * (causes == 1), stock + 100 * (causes == 2)
    # Slow in just over half of the first cause's requests, and in just under half of the healthy ones.
    noisy = 100.0 * (np.arange(500) % 100 < np.where(causes == 1, 55, 45))
    times = {"cart": cart, "gateway": cart + 1, "stock": stock, "noisy": noisy}
    return Scenario("test", times, cart + stock + steady, causes)


def test_slowed_rpcs_include_callers_but_not_an_rpc_that_is_slow_at_random():
    assert slowed_rpcs(two_causes()) == [{"cart", "gateway"}, {"stock"}]


def test_naming_is_scored_on_rpcs_and_on_causes():
    slowed = [{"cart", "gateway"}, {"stock", "db"}]
    assert score_naming(["cart", "noisy"], slowed, 1.0) == Naming(2, 0.5, 0.25, 0.5, 1.0)
    assert score_naming([], slowed, 1.0) == Naming(0, 0.0, 0.0, 0.0, 1.0)


def test_the_command_prints_a_row_for_each_technique_and_writes_the_plot(tmp_path):
    scenario = two_causes()
    columns = {"Latency": scenario.latency, **scenario.times, "anomaly": scenario.causes}
    for system in SYSTEMS:
        (folder := tmp_path / "scenarios" / system).mkdir(parents=True)
        rows = np.column_stack(list(columns.values()))
        np.savetxt(folder / "000.csv", rows, delimiter=",", header=",".join(columns), comments="")

    plot = tmp_path / "plot.png"
    result = CliRunner(env={"DELAGD_TEST_DATA": str(tmp_path)}).invoke(main, ["--plot", plot], catch_exceptions=False)

    techniques = [line.split(" | ")[1] for line in result.stdout.splitlines() if line.startswith("| Train Ticket")]
    ours = ["delagd, default", "delagd, paper"]
    assert techniques == [*ours, "KrSa", "CoTr", "DeCaf", "K-means", "Hierarchical", *ours, "LLR", "XLR"]
    assert "| E-Shopper | XLR | 2.0 | 1.00 | 0.67 | 1.00 |" in result.stdout
    assert plot.read_bytes().startswith(b"\x89PNG")
