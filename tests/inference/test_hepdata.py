import hist
import numpy as np
import yaml

from cascadespin.inference import Distribution, hepdata_files


def test_tables_read_back_as_yaml():
    axis = hist.axis.Regular(3, 0, 3, label='$m_{\\ell}$: "x"')
    filled = Distribution.fill(axis, [[0.5, 1.5], [0.5]], 1e-7)
    files = hepdata_files({"../mass": {"données: #1": filled}})
    _, table, covariance = yaml.safe_load_all(files["submission.yaml"])
    assert table["name"] == "../mass"
    content = yaml.safe_load(files[table["data_file"]])
    assert content["independent_variables"][0]["header"]["name"] == axis.label
    (column,) = content["dependent_variables"]
    assert column["header"]["name"] == "données: #1"
    assert column["values"][1:] == [
        {"value": 1e-7, "errors": [{"symerror": 1e-7, "label": "stat"}]},
        {"value": 0},
    ]
    content = yaml.safe_load(files[covariance["data_file"]])
    values = [row["value"] for row in content["dependent_variables"][0]["values"]]
    assert values == [2e-14, 1e-14, 0, 1e-14, 1e-14, 0, 0, 0, 0]


def test_a_thousand_bins_keep_a_small_covariance_that_is_right():
    rng = np.random.default_rng(0)
    axis = hist.axis.Regular(1000, 0, 500, label="$m$ [GeV]")
    filled = Distribution.fill(axis, rng.uniform(0, 500, (300, 20)))
    files = hepdata_files({"mass": {"data": filled}})
    assert sum(map(len, files.values())) < 1e6
    assert "sum of 10 bins" in " ".join(files["submission.yaml"].split())
    table = yaml.load(files["table2.yaml"], getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    assert table["independent_variables"][0]["header"] == {"name": "$m$", "units": "GeV"}
    assert sum(row["value"] for row in table["dependent_variables"][0]["values"]) == 300 * 20**2
