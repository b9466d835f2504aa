"""Checks Kubernetes resources against their schemas."""

import json

import kubernetes_validate

_valid = set()


def validate(resources):
    """Strictly, for the oldest and the newest Kubernetes that the manual names."""
    # Slow to import. It has the Prometheus Operator's kinds, which kubernetes-validate lacks.
    from cloudcoil.models.prometheus_operator import v1 as operator

    for resource in resources:
        if (text := json.dumps(resource, sort_keys=True)) in _valid:
            continue
        if resource["apiVersion"] == "monitoring.coreos.com/v1":
            getattr(operator, resource["kind"]).model_validate(resource, extra="forbid")
        else:
            for version in ("1.29", "1.33"):
                kubernetes_validate.validate(resource, version, strict=True)
        _valid.add(text)
