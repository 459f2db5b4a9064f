# `kafka learn` with a standby, and labellers that share the input. None needs a disk.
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
  name: stream-mcdc-learn
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-learn}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-mcdc-learn}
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
            matchLabels: {app.kubernetes.io/name: stream-mcdc-learn}
      containers:
        - name: worker
          image: stream-mcdc:latest
          imagePullPolicy: IfNotPresent
          args:
            - kafka
            - learn
            - --input=events
            - --snapshots=model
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
  name: stream-mcdc-learn
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-learn}
---
# Run up to one for each partition of the input. They are ready once the learner has published a model.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-mcdc-label
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-label}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-mcdc-label}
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
            matchLabels: {app.kubernetes.io/name: stream-mcdc-label}
      containers:
        - name: worker
          image: stream-mcdc:latest
          imagePullPolicy: IfNotPresent
          args:
            - kafka
            - label
            - --input=events
            - --output=labels
            - --snapshots=model
            - --dead-letter=dead-letters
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
  name: stream-mcdc-label
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: stream-mcdc-label}
