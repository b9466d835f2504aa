"""Renders the Helm chart with Helm's own library."""

import re

import helm_python
import yaml

from tests.support.monitoring import DEPLOY

CHART = DEPLOY / "helm" / "delagd"


def render(values=None, release="delagd"):
    with helm_python.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=release, namespace="tracing")
    documents = [yaml.load(text, yaml.CSafeLoader) for path, text in files.items() if path.endswith(".yaml")]
    return [document for document in documents if document]


def values_in_the_manual():
    manual = (DEPLOY.parent / "docs" / "deployment.md").read_text()
    return yaml.safe_load(re.search(r"```yaml\n(image:.*?)```", manual, re.DOTALL)[1])


def jaeger_query():
    """A stand-in for the Deployment that Jaeger's chart makes, with the sidecar's values where that chart puts them."""
    values = yaml.safe_load((CHART.parent / "jaeger-sidecar.yaml").read_text())["query"]
    deployment, _ = yaml.safe_load_all((DEPLOY / "kubernetes" / "sidecar" / "jaeger-query.yaml").read_text())
    deployment["spec"]["replicas"] = values.pop("replicaCount")
    pod = deployment["spec"]["template"]
    pod["metadata"]["labels"] |= values.pop("podLabels")
    pod["spec"]["securityContext"] |= values.pop("podSecurityContext")
    pod["spec"]["initContainers"] = values.pop("initContainers")
    pod["spec"]["volumes"] += values.pop("extraVolumes")
    assert values == {}
    return deployment
