# What the bases share.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - volume.yaml
  - ../monitoring # needs the Prometheus Operator
configMapGenerator:
  - name: delagd
    files: [delagd.yaml]
secretGenerator:
  - name: delagd-elasticsearch
    literals: [password=replace-me]
generatorOptions:
  # Fixed names: delagd reads changed settings and secrets by itself, so no Pod has to restart.
  disableNameSuffixHash: true
