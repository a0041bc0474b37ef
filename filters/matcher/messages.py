"""The matcher's messages. Envoy and xDS each have a copy, with the same fields."""

from envoy.config.common.matcher.v3.matcher_pb2 import Matcher as EnvoyMatcher
from envoy.config.core.v3 import address_pb2, extension_pb2
from xds.core.v3 import cidr_pb2
from xds.core.v3 import extension_pb2 as xds_extension_pb2
from xds.type.matcher.v3.matcher_pb2 import Matcher as XdsMatcher

MATCHER_TYPES = (XdsMatcher, EnvoyMatcher)

AnyMatcher = EnvoyMatcher | XdsMatcher
OnMatch = EnvoyMatcher.OnMatch | XdsMatcher.OnMatch
MatcherList = EnvoyMatcher.MatcherList | XdsMatcher.MatcherList
AnyPredicate = EnvoyMatcher.MatcherList.Predicate | XdsMatcher.MatcherList.Predicate
SinglePredicate = (
    EnvoyMatcher.MatcherList.Predicate.SinglePredicate | XdsMatcher.MatcherList.Predicate.SinglePredicate
)
MatcherTree = EnvoyMatcher.MatcherTree | XdsMatcher.MatcherTree
MatchMap = EnvoyMatcher.MatcherTree.MatchMap | XdsMatcher.MatcherTree.MatchMap
AnyExtension = extension_pb2.TypedExtensionConfig | xds_extension_pb2.TypedExtensionConfig
AnyCidr = address_pb2.CidrRange | cidr_pb2.CidrRange
