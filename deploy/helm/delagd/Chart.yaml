apiVersion: v2
name: delagd
description: Finds what changed when requests miss their SLO, from the traces in Elasticsearch or OpenSearch
type: application
version: 0.3.0
appVersion: 0.3.0
