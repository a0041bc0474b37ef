"""The configs in `examples/`, moved to free ports."""

import yaml

from tests.support.processes import ROOT

EXAMPLES = ROOT / "examples"


def load_example(name, ports, folder=EXAMPLES):
    """The example as a dict, with each port in `ports` replaced by the one that it maps to."""

    def moved(node, key=None):
        if isinstance(node, dict):
            return {key: moved(value, key) for key, value in node.items()}
        if isinstance(node, list):
            return [moved(item) for item in node]
        if key == "port_value":
            return ports[node]
        if key in ("target_uri", "uri"):
            for old, new in ports.items():
                node = node.replace(f":{old}", f":{new}")
        return node

    return moved(yaml.safe_load((folder / f"{name}.yaml").read_text(encoding="utf-8")))
