apiVersion: apps/v1
kind: Deployment
metadata: {name: coordinator}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: pawpaw, role: coordinator}}
  template:
    metadata:
      labels: {app: pawpaw, role: coordinator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: coordinator
          image: pawpaw
          command:
            - pawpaw
            - serve
            - --roles=coordinator
            - --log-format=json
            - --metrics-listen=:9090
          env:
            - {name: PAWPAW_DATABASE, valueFrom: {secretKeyRef: {name: pawpaw, key: database}}}
          livenessProbe: {httpGet: {path: /healthz, port: 9090}, initialDelaySeconds: 30, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          resources: {requests: {cpu: 100m, memory: 128Mi}}
