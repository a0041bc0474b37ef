import yaml

from tests.support.examples import EXAMPLES
from tests.support.processes import matchgate


def test_the_config_map_passes_the_check_and_run_knows_the_flags(tmp_path):
    config_map, deployment, _ = yaml.safe_load_all((EXAMPLES / "kubernetes/matchgate.yaml").read_text())
    path = tmp_path / "proxy.yaml"
    path.write_text(config_map["data"]["proxy.yaml"])
    checked = matchgate("check", "-c", path)
    assert (checked.returncode, checked.stderr) == (0, "")
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    # The flags are read before the file, which is not at that path here.
    assert "error: /etc/matchgate/proxy.yaml" in matchgate(*container["args"]).stderr
