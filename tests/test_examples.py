import re

import pytest
import ranks


@pytest.mark.parametrize(("size", "topology"), [(None, "ring"), (4, "hierarchical")])
def test_the_demo_trains_under_python_and_torchrun(size, topology):
    done = ranks.python("examples/digits.py", "--steps", 200, "--topology", topology, ranks=size)
    assert done.returncode == 0, done.stderr
    accuracies = [float(a) for a in re.findall(r"accuracy ([\d.]+)%", done.stdout)]
    assert len(accuracies) == (size or 1) + 1
    assert min(accuracies) > 94
    assert not re.search("Warning|Traceback|Error", done.stderr)


def test_logistic_regression_reaches_agreement():
    done = ranks.python("examples/logistic_regression.py")
    assert done.returncode == 0, done.stderr
    assert float(re.findall(r"at most (\S+)", done.stdout)[-1]) < 1e-5
    assert float(re.search(r"accuracy ([\d.]+)%", done.stdout)[1]) > 97


def test_the_topology_recipe_converges_and_plots(tmp_path):
    plot = tmp_path / "plots" / "topologies.png"
    done = ranks.python("recipes/compare_topologies.py", "--nodes", 6, "--out", plot)
    assert done.returncode == 0, done.stderr
    errors = [float(error) for error in re.findall(r"error (\S+),", done.stdout)]
    assert len(errors) == 4
    assert max(errors) < 1e-4
    assert plot.read_bytes().startswith(b"\x89PNG")
