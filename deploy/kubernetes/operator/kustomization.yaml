# delagd as a native sidecar (Kubernetes 1.29 or later) of Jaeger 2, on the OpenTelemetry Operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - jaeger.yaml
configMapGenerator:
  - name: delagd
    behavior: replace
    files: [delagd.yaml]
    options: {disableNameSuffixHash: true}
patches:
  # The page stays reachable while Jaeger's container is not ready.
  - target: {kind: Service, name: delagd}
    patch: |
      - {op: add, path: /spec/publishNotReadyAddresses, value: true}
