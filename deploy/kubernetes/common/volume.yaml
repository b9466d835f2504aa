# The history is an SQLite file in WAL mode: use block storage, not a network file system.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: delagd-history
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
