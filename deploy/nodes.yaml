# Keeps the labels mcdc/group and mcdc/name true on every node; see docs/nodes.md.
# Set `image` below to your build of deploy/Containerfile, then: kubectl apply -f deploy/nodes.yaml
apiVersion: v1
kind: Namespace
metadata:
  name: stream-mcdc-nodes
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: labeller
  namespace: stream-mcdc-nodes
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: stream-mcdc-nodes
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: stream-mcdc-nodes
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: stream-mcdc-nodes
subjects:
  - kind: ServiceAccount
    name: labeller
    namespace: stream-mcdc-nodes
---
# RBAC cannot limit a patch to some labels, so this policy does. It needs Kubernetes 1.30; on an older
# cluster, delete it and its binding.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: stream-mcdc-nodes
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [nodes]
  matchConditions:
    - name: labeller
      expression: request.userInfo.username == "system:serviceaccount:stream-mcdc-nodes:labeller"
  variables:
    - name: before
      expression: oldObject.metadata.?labels.orValue({})
    - name: after
      expression: object.metadata.?labels.orValue({})
  validations:
    - message: stream-mcdc may change only the labels that begin with mcdc/
      expression: >-
        object.?spec == oldObject.?spec
        && object.metadata.?annotations == oldObject.metadata.?annotations
        && object.metadata.?finalizers == oldObject.metadata.?finalizers
        && object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences
        && variables.before.all(key, key.startsWith("mcdc/") || key in variables.after)
        && variables.after.all(key, key.startsWith("mcdc/")
        || (key in variables.before && variables.before[key] == variables.after[key]))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: stream-mcdc-nodes
spec:
  policyName: stream-mcdc-nodes
  validationActions: [Deny]
---
# The state holds the groups' ids and names. Without it, a restart could number the groups differently.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: state
  namespace: stream-mcdc-nodes
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: labeller
  namespace: stream-mcdc-nodes
spec:
  replicas: 1
  strategy:
    type: Recreate  # One process holds the state directory.
  selector:
    matchLabels:
      app.kubernetes.io/name: stream-mcdc-nodes
  template:
    metadata:
      labels:
        app.kubernetes.io/name: stream-mcdc-nodes
    spec:
      serviceAccountName: labeller
      nodeSelector:
        kubernetes.io/os: linux
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: labeller
          image: stream-mcdc:latest
          args: [nodes, follow, --kubernetes, --apply, --state, /state/fleet]
          env:
            - name: NUMBA_CACHE_DIR  # What is compiled on the first start is kept for the next.
              value: /state/kernels
          resources:
            requests:
              cpu: 50m
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: state
              mountPath: /state
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: state
          persistentVolumeClaim:
            claimName: state
        - name: tmp
          emptyDir: {}
