apiVersion: apps/v1
kind: Deployment
metadata: {name: aggregator}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: pawpaw, role: aggregator}}
  template:
    metadata:
      labels: {app: pawpaw, role: aggregator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: aggregator
          image: pawpaw
          command:
            - pawpaw
            - serve
            - --roles=aggregator
            - --log-format=json
            - --metrics-listen=:9090
            - --enclave=unix:/socket/enclave.sock
            - --cluster-listen=:7421
            - --cluster-address=$(POD_IP):7421
          env:
            - {name: PAWPAW_DATABASE, valueFrom: {secretKeyRef: {name: pawpaw, key: database}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          livenessProbe: {httpGet: {path: /healthz, port: 9090}, initialDelaySeconds: 30, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          resources: {requests: {cpu: 500m, memory: 1Gi}}
          volumeMounts: [{name: socket, mountPath: /socket}]
      # A sidecar, so that it starts before the aggregator and stops after it.
      initContainers:
        - name: enclave
          image: pawpaw
          restartPolicy: Always
          command:
            - pawpaw-enclave
            - --platform-key=/secret/platform.key
            - --keepers=keeper-0.keeper:7430,keeper-1.keeper:7430,keeper-2.keeper:7430
            - --listen=unix:/socket/enclave.sock
          resources: {requests: {cpu: "2", memory: 4Gi}}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: socket, mountPath: /socket}, {name: secret, mountPath: /secret, readOnly: true}]
      volumes:
        - {name: socket, emptyDir: {}}
        - name: secret
          secret: {secretName: pawpaw, items: [{key: platform.key, path: platform.key}]}
