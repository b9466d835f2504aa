# delagd as a native sidecar (Kubernetes 1.29 or later) of Jaeger's query service.
# To add it to a Deployment that you have, put yours in place of jaeger-query.yaml and keep the patches.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - jaeger-query.yaml
configMapGenerator:
  - name: jaeger-query
    files: [config.yaml=jaeger-config.yaml]
patches:
  - path: sidecar.yaml
  # The page stays reachable while Jaeger's container is not ready.
  - target: {kind: Service, name: delagd}
    patch: |
      - {op: add, path: /spec/publishNotReadyAddresses, value: true}
