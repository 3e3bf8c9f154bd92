apiVersion: apps/v1
kind: Deployment
metadata: {name: forwarder}
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: pawpaw, role: forwarder}}
  template:
    metadata:
      labels: {app: pawpaw, role: forwarder}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: forwarder
          image: pawpaw
          command:
            - pawpaw
            - serve
            - --roles=forwarder
            - --log-format=json
            - --metrics-listen=:9090
            - --listen=:7420
            - --behind-proxy
          env:
            - {name: PAWPAW_DATABASE, valueFrom: {secretKeyRef: {name: pawpaw, key: database}}}
          livenessProbe: {httpGet: {path: /healthz, port: 9090}, initialDelaySeconds: 30, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          resources: {requests: {cpu: "1", memory: 1Gi}}
          # Time for the Service to stop sending requests.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          volumeMounts: [{name: tmp, mountPath: /tmp}]
      volumes: [{name: tmp, emptyDir: {}}]
---
# Plain HTTP: route to it from an Ingress or Gateway that provides TLS.
apiVersion: v1
kind: Service
metadata: {name: pawpaw}
spec:
  selector: {app: pawpaw, role: forwarder}
  ports: [{name: http, port: 80, targetPort: 7420}]
