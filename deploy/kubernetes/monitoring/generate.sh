#!/bin/sh
# Wraps the rule file in a PrometheusRule, which Kustomize cannot do.
set -eu
cd "$(dirname "$0")"
{
    cat <<'HEADER'
# Written by generate.sh from deploy/prometheus/rules.yaml. Edit that file, not this one.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: delagd
spec:
HEADER
    sed -e '/^ *#/d' -e 's/^./  &/' ../../prometheus/rules.yaml
} > prometheusrule.yaml
