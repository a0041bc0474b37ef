"""The manual: its configs load, its links lead somewhere, and its metrics are the source's."""

import re
import textwrap
from pathlib import Path

import click
import pytest
import yaml

from filters.core.chain.api import BuildContext
from filters.core.reading.errors import ConfigError
from filters.ext_proc.counters import Counters
from proxy.cli.loading import load_offline
from proxy.cli.main import main
from proxy.process.settings import ConfigFlags
from proxy.servers.control_plane.folder import Folder
from proxy.servers.quota.settings import load_settings
from proxy.upstream.stats import ClusterStats
from tests.support.certificates import Pki
from tests.support.configs import ROUTER, cluster, listener, route_config
from tests.support.examples import EXAMPLES
from tests.support.loading import as_yaml
from tests.support.manual import FENCE, PAGES
from tests.support.processes import ROOT
from tests.support.short_files import command, write

BLOCKS = {
    f"{name}:{text.count(chr(10), 0, found.start()) + 1}": textwrap.dedent(found[3])
    for name, text in PAGES.items()
    for found in FENCE.finditer(text)
    if found[2] in ("yaml", "yml") and not found[3].startswith("# cases.yaml")  # test_recipes.py runs those
}
CLUSTERS = ("backend", "authz", "processor", "ratelimit", "quota", "xds", "collector")
POLICY = ConfigFlags(python_filters=(f"acme.Tenants={EXAMPLES}/filters/tenants.py",))
LISTS = ("http_filters", "routes", "clusters", "listeners")
MAPPINGS = ("matcher", "bootstrap", "connection_manager", "resources", "quota-server")
HOLE = "HOLE"


def filled(config, block):
    """Puts the block's own text where HOLE is, so that only the proxy's loader interprets it."""

    def indented(found):
        margin = " " * len(found[1])
        text = textwrap.indent(block, margin if found[2] else margin + "  ")
        return f"{found[1]}{found[3]}\n{text}" if found[3] else text

    return re.sub(
        rf"^([ -]*)(?:({HOLE}: {HOLE}|- {HOLE})|(\w+:) {HOLE})\n", indented, as_yaml(config), flags=re.M
    )


def keys_of(block):
    """The top-level keys of a mapping, and the names in a list."""
    node = yaml.compose(block)
    if isinstance(node, yaml.MappingNode):
        return {key.value for key, _ in node.value}
    return {value.value for item in node.value for key, value in item.value if key.value == "name"}


def whole_bootstrap(kind, block):
    main, clusters = listener(10000), [cluster(name, 50051) for name in CLUSTERS]
    manager = main["filter_chains"][0]["filters"][0]["typed_config"]
    config = {
        "node": {"id": "docs", "cluster": "docs"},
        "static_resources": {"listeners": [main], "clusters": clusters},
    }
    if kind == "http_filters":
        manager["http_filters"] = [HOLE] if "router.v3.Router" in block else [HOLE, ROUTER]
    elif kind == "routes":
        manager["route_config"] = route_config([HOLE])
    elif kind == "matcher":
        rbac = {"@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC", "matcher": HOLE}
        manager["http_filters"] = [{"name": "rbac", "typed_config": rbac}, ROUTER]
    elif kind == "clusters":
        clusters[:] = [HOLE, *(each for each in clusters if each["name"] not in keys_of(block))]
    elif kind == "listeners":
        config["static_resources"]["listeners"] = [HOLE]
    elif kind in ("connection_manager", "bootstrap"):
        holder, given = config if kind == "bootstrap" else manager, keys_of(block)
        for key in given | ({"route_config"} if "rds" in given else set()):
            holder.pop(key, None)
        holder[HOLE] = HOLE
    else:
        return block
    text = filled(config, block)
    assert HOLE not in text
    return text


def check(block):
    if re.search("^matchgate:", block, re.MULTILINE):
        result = command("check", "--strict", "-c", write(Path(), block))
        assert result.exit_code == 0, result.output
        return
    kind = block.partition("\n")[0].removeprefix("# ")
    path = Path("block/config.yaml")
    path.parent.mkdir()
    path.write_text(whole_bootstrap(kind, block), encoding="utf-8")
    if kind == "quota-server":
        load_settings(path)
    elif kind == "resources":
        Folder(path.parent, POLICY.environment()).load()
    else:
        load_offline(path, POLICY)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_certificates(block):
    """Makes each PEM file that a block names, as its field asks, and points the block at it."""
    authority = Pki()
    leaf = authority.issue("docs.test")
    content = {"certificate_chain": leaf.chain, "cert_chain": leaf.chain, "private_key": leaf.key}
    content |= {"trusted_ca": authority.pem, "root_certs": authority.pem, "crl": authority.revoking()}

    def made(found):
        Path(found[2]).write_bytes(content[found[2]])
        return found[1] + found[2]

    return re.sub(rf"(\b({'|'.join(content)}):[\s{{]*filename: )[^\s,}}]+", made, block)


@pytest.mark.parametrize("place", BLOCKS)
def test_a_config_in_the_docs_passes_the_check(place):
    check(with_certificates(BLOCKS[place]))


@pytest.mark.parametrize("kind", [*LISTS, *MAPPINGS])
def test_a_mistake_in_any_kind_of_block_is_found(kind):
    is_list = kind in LISTS
    with pytest.raises(ConfigError, match=r'no_such_field|"@type" is missing'):
        check(f"# {kind}\n{'- ' * is_list}no_such_field: 1\n")


@pytest.mark.parametrize("entry", ["{deny: No., whem: x}", "{deny: No., method: shop.Orders/Get}"])
def test_a_mistake_in_a_short_file_is_found(entry):
    with pytest.raises(AssertionError, match=r"policy\.yaml:3"):
        check(f"matchgate: 1\nbackends: {{shop: 127.0.0.1:50051}}\nfilters: [{entry}]\n")


def test_the_readme_links_every_page():
    assert [page for page in PAGES if f"]({page})" not in PAGES["README.md"]] == ["README.md"]


def test_every_flag_of_every_command_is_named():
    """Of Envoy's own flags, the manual names only those that do something."""
    manual = "".join(PAGES.values())
    context = click.Context(main)
    commands = [main.get_command(context, name) for name in main.list_commands(context) if name != "envoy"]
    commands += [inner for each in commands for inner in getattr(each, "commands", {}).values()]
    flags = {flag for each in commands for option in each.params for flag in option.opts if flag[0] == "-"}
    assert "--strict" in flags
    assert [flag for flag in sorted(flags) if not re.search(rf"(?<![\w-]){flag}(?![\w-])", manual)] == []


def anchors(text):
    """As GitHub makes them from headings."""
    found = []
    for title in re.findall(r"^#+ (.+)$", FENCE.sub("", text), re.MULTILINE):
        found.append(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-"))
    return {name + (f"-{n}" if (n := found[:at].count(name)) else "") for at, name in enumerate(found)}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", PAGES[page]))
    broken = []
    for link in re.findall(r"\]\((?!https?:|mailto:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target.read_text(encoding="utf-8"))):
            broken.append(link)
    assert not broken


def metrics_in_source():
    """Names are literals, except in two classes, which are asked."""
    names = set()
    for path in (
        path for package in ("config", "filters", "proxy") for path in (ROOT / package).rglob("*.py")
    ):
        names.update(re.findall(r'(?<!f)"(matchgate_\w*[a-z])"', path.read_text(encoding="utf-8")))
    context = BuildContext(POLICY.environment())
    _alive = ClusterStats(context.metrics, "any"), Counters(context)
    return names | {sample.name for sample in context.metrics.samples()}


def test_the_docs_and_the_source_name_the_same_metrics():
    in_source = metrics_in_source()
    named = {
        name for text in PAGES.values() for name in re.findall(r"\b(matchgate_\w*[a-z])\b(?!_?\*)", text)
    }
    in_docs = {name if name in in_source else re.sub("_(bucket|sum|count)$", "", name) for name in named}
    assert (sorted(in_docs - in_source), sorted(in_source - in_docs)) == ([], [])
