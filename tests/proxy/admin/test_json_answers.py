import json

from proxy.admin.server import _json


def test_a_large_answer_is_whole_and_leaves_shared_values_alone():
    shared = {"name": "zürich \ud800", "flags": [], "weight": 1.5, "error": None}
    value = {"hosts": [{"number": number, "facts": shared} for number in range(3000)]}
    expected = json.dumps(value, indent=1) + "\n"
    response = _json(value)
    assert response.text == expected == json.dumps(value, indent=1) + "\n"
    assert response.headers["content-type"] == "application/json; charset=utf-8"
