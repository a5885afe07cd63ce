import hist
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
