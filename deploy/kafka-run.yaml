# `kafka run` with a standby, and no disk.
# Set the brokers, the image and the topics. Put passwords, such as STREAM_MCDC_KAFKA_SASL_PASSWORD, into a
# Secret named stream-mcdc-kafka.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stream-mcdc-kafka
data:
  STREAM_MCDC_KAFKA_BOOTSTRAP_SERVERS: kafka:9092
---
# One replica leads, and the other takes over if it dies.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-mcdc-run
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-run}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-mcdc-run}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: stream-mcdc-run}
      containers:
        - name: worker
          image: stream-mcdc:latest
          imagePullPolicy: IfNotPresent
          args:
            - kafka
            - run
            - --input=events
            - --output=labels
            - --snapshots=model
            - --dead-letter=dead-letters
            - --standby
            - --metrics-port=9090
            - --metrics-host=0.0.0.0
          envFrom:
            - configMapRef: {name: stream-mcdc-kafka}
            - secretRef: {name: stream-mcdc-kafka, optional: true}
          ports:
            - {name: metrics, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-mcdc-run
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-run}
