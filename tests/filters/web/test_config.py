import base64

import pytest
from google.api import annotations_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from config.build.builder import Builder
from config.report.explain import Request, explain
from filters.core.chain.explanation import as_lines
from filters.core.chain.offline import OfflineServices
from filters.core.reading.errors import ConfigError
from proxy.process.settings import ConfigFlags
from tests.support import configs
from tests.support.in_process import load
from tests.support.library import CORS, FILES, transcoder


def build(*filters, **fields):
    config = configs.bootstrap([configs.listener(1, filters, **fields)], [configs.cluster("backend", 2)])
    return Builder(ConfigFlags().environment(OfflineServices())).build(load(config).resources)


def with_rule(**changes):
    files = FileDescriptorSet.FromString(FILES.SerializeToString())
    rule = files.file[-1].service[0].method[0].options.Extensions[annotations_pb2.http]
    for name, value in changes.items():
        setattr(rule, name, value)
    return transcoder(proto_descriptor_bin=base64.b64encode(files.SerializeToString()).decode())


@pytest.mark.parametrize(
    ("filter", "error"),
    [
        (transcoder(services=["lib.Book"]), r"services\[0\]: .*did you mean 'lib.Books'"),
        (transcoder(proto_descriptor_bin="AAAA"), "proto_descriptor_bin: this is not a descriptor set"),
        (transcoder(max_request_body_size=0), "max_request_body_size: this must be from 1"),
        (with_rule(get="/v1/{name"), r"lib.Books.Get is not valid: '/v1/\{name' is no path template"),
        (with_rule(get="/v1/{nope}"), "lib.Book has no field 'nope'"),
        (with_rule(body="tags.x"), "lib.Book has no field 'tags.x'"),
    ],
)
def test_a_mistake_is_named(filter, error):
    with pytest.raises(ConfigError, match=error):
        build(filter)


def test_a_cors_value_that_no_header_can_hold_is_refused():
    with pytest.raises(ConfigError, match=r"virtual_hosts\[0\].cors.allow_methods"):
        build(CORS, route_config=configs.route_config(cors={"allow_methods": "a\nb"}))


def test_explain_shows_the_conversion_the_message_and_the_new_route():
    snapshot = build(transcoder(), routes=[configs.route("/lib.", name="books")])

    def lines(body):
        steps = explain(snapshot, Request("/v1/books/dune", [(":method", "PUT")], message=body))
        return "\n".join(line for line, _ in as_lines(steps))

    for shown in (
        "a gRPC call of /lib.Books/Rename",
        '{"name":"dune","pageCount":2}',
        "route books",
        "forward to",
    ):
        assert shown in lines('{"page_count": 2}')
    assert "INVALID_ARGUMENT: page_count: expected an integer" in lines('{"page_count": []}')


def test_a_wrapped_cors_filter_reads_the_older_fields():
    anyone = {"allow_origin_string_match": [{"exact": "*"}]}
    skip = configs.extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")
    source = configs.extension("h", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name="x-skip")
    matcher = {"matcher_tree": {"input": source, "exact_match_map": {"map": {"1": {"action": skip}}}}}
    kind = "envoy.extensions.common.matching.v3.ExtensionWithMatcher"
    wrapped = configs.extension("cors", kind, extension_config=CORS, xds_matcher=matcher)
    snapshot = build(wrapped, route_config=configs.route_config(cors=anyone))
    asked = [(":method", "OPTIONS"), ("origin", "https://a.test"), ("access-control-request-method", "POST")]
    assert explain(snapshot, Request("/a/b", asked))[-1].facts["reason"] == "cors_response"
