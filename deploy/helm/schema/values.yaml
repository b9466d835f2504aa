# The schema of the chart's own values. generate.py adds the definitions of the daemon's settings.
$schema: http://json-schema.org/draft-07/schema#
$comment: Written by deploy/helm/schema/generate.py. Edit the files beside that one.
type: object
additionalProperties: false
properties:
  global: {type: object}
  enabled: {type: boolean, description: For a parent chart's condition}
  config:
    allOf: [$ref: "#/definitions/Settings"]
    required: [history, web]
    properties:
      history: {required: [path], properties: {path: {type: string, pattern: ^/var/lib/delagd/}}}
      web: {required: [listen], properties: {listen: {const: ":11155"}}}
  existingSecret: {type: string}
  image:
    type: object
    additionalProperties: false
    properties:
      repository: {type: string, minLength: 1}
      tag: {type: string}
      digest: {type: string, pattern: "^(sha256:[0-9a-f]{64})?$"}
      pullPolicy: {enum: [Always, IfNotPresent, Never]}
  imagePullSecrets: {type: array}
  persistence:
    type: object
    additionalProperties: false
    properties: {size: {type: string}, storageClass: {type: string}, existingClaim: {type: string}}
  serviceAccount:
    type: object
    additionalProperties: false
    properties:
      create: {type: boolean}
      name: {type: string}
      annotations: {$ref: "#/definitions/strings"}
      automountToken: {type: boolean}
  ingress:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      className: {type: string}
      annotations: {$ref: "#/definitions/strings"}
      hosts:
        type: array
        items:
          type: object
          additionalProperties: false
          required: [host]
          properties: {host: {type: string, minLength: 1}, paths: {type: array, items: {type: object}}}
      tls: {type: array}
  serviceMonitor:
    type: object
    additionalProperties: false
    properties: {enabled: {type: boolean}, labels: {$ref: "#/definitions/strings"}, endpoint: {type: object}}
  prometheusRule:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      labels: {$ref: "#/definitions/strings"}
      docsUrl: {type: string, pattern: '^(https?://[^\s{}]+)?$'}
  dashboard:
    type: object
    additionalProperties: false
    properties: {enabled: {type: boolean}, labels: {$ref: "#/definitions/strings"}}
  sidecar: {type: boolean}
  collector:
    type: object
    additionalProperties: false
    properties: {name: {type: string, minLength: 1}, spec: {type: object}}
  fullnameOverride: {type: string}
  resources: {type: object}
  podSecurityContext: {type: object}
  podLabels: {$ref: "#/definitions/strings"}
  podAnnotations: {$ref: "#/definitions/strings"}
  env: {type: array}
  extraContainers: {type: array}
  extraVolumes: {type: array}
  extraVolumeMounts: {type: array}
  nodeSelector: {$ref: "#/definitions/strings"}
  tolerations: {type: array}
  affinity: {type: object}
definitions:
  strings: {type: object, additionalProperties: {type: string}}
