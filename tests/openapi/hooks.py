"""Takes schemathesis past authentication and "not found", and keeps the server from dialling what it makes up."""

import atexit
import json
import random
from pathlib import Path
from typing import Any

import schemathesis
import seed

KNOWN = json.loads(Path("known.json").read_text())
EDGES = [0, 1, 2, 2**31 - 1, 2**31, 2**32 - 1, 2**63 - 1, 2**64 - 1]
tokens: dict[str, str] = KNOWN["tokens"]
dice = random.Random(0)
has_succeeded: dict[str, bool] = {}


def grounded(name: str, value: Any) -> Any:
    """Mostly puts something that exists in place of a made-up name, and sometimes an edge in place of a number."""
    if name in KNOWN["wholes"] and dice.random() < 0.8:
        return KNOWN["wholes"][name]
    if type(value) is int and dice.random() < 0.3:
        return dice.choice(EDGES)
    if isinstance(value, dict):
        return {key: grounded(key, inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [grounded(name, inner) for inner in value]
    if isinstance(value, str) and name in KNOWN["values"] and dice.random() < 0.7:
        return dice.choice(KNOWN["values"][name]).format(fresh=dice.randrange(10**6))
    return value


def pinned(path: str, body: Any) -> Any:
    """A URL can name a socket or a file, from which a network of its own does not keep the server."""
    if not isinstance(body, dict):
        # The server would read a list as the same fields, in order.
        return {} if path.startswith(("/v1/clusters", "/v1/splits", "/v1/webhooks")) else body
    if not isinstance(body.get("url"), str):
        return body
    ours = [KNOWN["postgres"], f"postgres://nobody@{seed.NOWHERE}/none", f"http://{seed.NOWHERE}/", ""]
    return body | {"url": dice.choice(ours)}


@schemathesis.hook
def before_call(context: schemathesis.HookContext, case: schemathesis.Case[Any], kwargs: dict[str, Any]) -> None:
    case.path_parameters = grounded("", dict(case.path_parameters))
    case.query = grounded("", dict(case.query))
    if "waitMs" in case.query:
        case.query["waitMs"] = 1
    if case.operation.body:
        case.body = pinned(case.path, grounded("", case.body))
    if case.path.startswith("/auth/") and "/auth/" not in tokens:
        tokens["/auth/"] = seed.sign_in()
    token = next(token for prefix, token in tokens.items() if case.path.startswith(prefix))
    case.headers["Authorization"] = f"Bearer {token}"


@schemathesis.hook
def after_call(
    context: schemathesis.HookContext, case: schemathesis.Case[Any], response: schemathesis.Response
) -> None:
    label = case.operation.label
    if label.startswith(case.method.upper()):
        has_succeeded[label] = has_succeeded.get(label, False) or response.status_code < 400
    if b'"invalid_token"' in response.content:
        tokens.pop("/auth/", None)


@atexit.register
def say_how_deep_it_got() -> None:
    refused = [label for label, success in has_succeeded.items() if not success]
    print(f"{len(refused)} of {len(has_succeeded)} operations refused every request:", *refused, sep="\n  ")
