"""Checks the PromQL and the Kubernetes manifests here, and that the files agree with each other."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import promql_parser
import yaml
from kubernetes_validate.utils import SchemaNotFoundError, ValidationError, validate

DEPLOY = Path(__file__).parent
KUBERNETES_VERSIONS = ["1.30", "1.37"]


def read(name: str) -> str:
    return (DEPLOY / name).read_text(encoding="utf-8")


def queries(node: object) -> Iterator[str]:
    """Every `expr`, at any depth."""
    if isinstance(node, dict):
        if "expr" in node:
            yield node["expr"]
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from queries(child)


def bad_queries(name: str, document: object) -> Iterator[str]:
    found = list(queries(document))
    if not found:
        yield f"{name} has no queries"
    for query in found:
        try:
            promql_parser.parse(query.replace("$__rate_interval", "1m"))
        except ValueError as error:
            yield f"{name}: {error}: {query}"


def bad_resources(name: str) -> Iterator[str]:
    # Not by the package's own command, which passes a kind or version that it does not know.
    for resource in yaml.safe_load_all(read(name)):
        for version in KUBERNETES_VERSIONS:
            try:
                validate(resource, version, strict=True)
            except (SchemaNotFoundError, ValidationError) as error:
                yield f"{name}, for Kubernetes {version}: {error.message}"


def mismatches(what: str, expected: set[str], found: set[str]) -> Iterator[str]:
    for name in sorted(expected - found):
        yield f"{what} lacks {name}"
    for name in sorted(found - expected):
        yield f"{what} names {name}, which does not exist"


def problems() -> Iterator[str]:
    alerts: dict[str, Any] = yaml.safe_load(read("alerts.yaml"))
    yield from bad_queries("alerts.yaml", alerts)
    yield from bad_queries("dashboard.json", json.loads(read("dashboard.json")))

    names = {rule["alert"] for group in alerts["groups"] for rule in group["rules"]}
    for name in ["alerts.test.yaml", "../docs/alerts.md"]:
        yield from mismatches(name, names, set(re.findall(r"Segmentd[A-Z]\w+", read(name))))

    manifests = {path.name for path in DEPLOY.glob("kubernetes/*.yaml")} - {"kustomization.yaml"}
    listed = yaml.safe_load(read("kubernetes/kustomization.yaml"))["resources"]
    yield from mismatches("kustomization.yaml", manifests, set(listed))
    for name in sorted(manifests):
        yield from bad_resources(f"kubernetes/{name}")

    for service in yaml.safe_load(read("compose.yaml"))["services"].values():
        for volume in service.get("volumes", []):
            source = volume.partition(":")[0]
            if source.startswith(".") and not (DEPLOY / source).is_file():
                yield f"compose.yaml mounts {source}, which does not exist"


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or None)
