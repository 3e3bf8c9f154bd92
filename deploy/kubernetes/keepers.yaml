# These manifests have been decoded strictly with Kubernetes' own types. No cluster has run them.
apiVersion: v1
kind: Service
metadata: {name: keeper}
spec:
  clusterIP: None
  # Keepers must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: {app: pawpaw, role: keeper}
  ports: [{name: keeper, port: 7430}]
---
# Keepers hold the keys of open queries in memory. Two down at once would lose them.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: keeper}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: pawpaw, role: keeper}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: keeper}
spec:
  serviceName: keeper
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector: {matchLabels: {app: pawpaw, role: keeper}}
  template:
    metadata: {labels: {app: pawpaw, role: keeper}}
    spec:
      automountServiceAccountToken: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector: {matchLabels: {app: pawpaw, role: keeper}}
      containers:
        - name: keeper
          image: pawpaw
          command:
            - pawpaw-enclave
            - --role=keeper
            - --platform-key=/secret/platform.key
            - --keepers=keeper-0.keeper:7430,keeper-1.keeper:7430,keeper-2.keeper:7430
            - --listen=:7430
            - --health=:9090
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          resources: {requests: {cpu: 100m, memory: 128Mi}}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: secret, mountPath: /secret, readOnly: true}]
      volumes:
        - name: secret
          secret: {secretName: pawpaw, items: [{key: platform.key, path: platform.key}]}
