import csv

from tools import reproduce_paper


def test_the_script_writes_a_table_that_bears_out_the_paper(tmp_path):
    reproduce_paper.main(["--quick", "--runs", "1", "--bound-runs", "0", "-o", str(tmp_path)])
    with (tmp_path / "paper.csv").open() as file:
        table = {tuple(row[:2]): [float(cell) for cell in row[2:]] for row in list(csv.reader(file))[1:]}
    for method in ("potdc", "cvxpy", "osqp", "native"):
        assert all(0 <= gap < 1e-5 for gap in table[method, "worst_gap"])
        losses_db = [
            a - b for a, b in zip(table["optimum", "sinr_db"], table[method, "sinr_db"], strict=True)
        ]
        assert all(2 < loss_db < 15 for loss_db in losses_db)
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("*.png")] == [b"PNG"] * 3
